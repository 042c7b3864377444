"""CODI's alignment of student and teacher where the answer is predicted."""

from torch import Tensor
from torch.nn import functional as F

from .precision import upcast


def distillation_loss(student: Tensor, teacher: Tensor) -> Tensor:
    """SmoothL1 over the teacher's standard deviation for each layer, then the mean over layers.

    Args:
        student: (layers + 1, B, D) states at the anchor.
        teacher: The same shape. No gradient reaches it.
    """
    student = upcast(student)
    teacher = upcast(teacher.detach())
    distance = F.smooth_l1_loss(student, teacher, reduction="none").mean(dim=(1, 2))
    return (distance / teacher.std(dim=(1, 2)).clamp(min=1e-8)).mean()
