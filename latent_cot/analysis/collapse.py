"""Whether a question's latents differ from one another."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from ..files import JSONObject

# A question shows a pattern when a group's mean cosine is above the floor, and above the other's by the gap.
PATTERN_FLOOR = 0.5
PATTERN_GAP = 0.1


def _mean(cosines: Tensor, pairs: Tensor) -> Tensor:
    """For each example (B, N, N), the mean over those `pairs` (N, N) of different latents that it has; else NaN."""
    return cosines[:, pairs & ~torch.eye(len(pairs), dtype=torch.bool)].nanmean(dim=1)


def _number(value: Tensor) -> float | None:
    return None if value.isnan() else value.item()


def _share(alike: Tensor, other: Tensor) -> float | None:
    shows = (alike > PATTERN_FLOOR) & (alike - other > PATTERN_GAP)
    return _number(shows[~(alike - other).isnan()].double().mean())


def effective_rank(latents: Tensor) -> float:
    """exp of the entropy of the singular values of (N, D) latents at unit length: 1 if all alike, N if orthogonal."""
    values = torch.linalg.svdvals(F.normalize(latents.double(), dim=-1))
    return torch.special.entr(values / values.sum().clamp(min=1e-30)).sum().exp().item()


def collapse_statistics(latents: Tensor | Sequence[Tensor]) -> JSONObject:
    """Mean cosines between the latents of one question.

    Args:
        latents: (B, N, D), or one (n, D) tensor for each question where their number varies.

    Returns:
        `matrix` (N × N) and its `mean` off the diagonal; the means `within_odd` (l1, l3, …), `within_even` and
        `between` them; those of the `head` and the `tail` half; the shares of questions that show each pattern,
        `odd_even_share` and `tail_share`; and the mean `effective_rank`. With too few latents, a value is `None`.
    """
    rows = [row.double() for row in latents]
    unit = pad_sequence([F.normalize(row, dim=-1) for row in rows], batch_first=True, padding_value=torch.nan)
    cosines = unit @ unit.mT
    place = torch.arange(unit.shape[1])
    odd = place % 2 == 0  # latents are numbered from 1
    tail = place >= len(place) // 2
    groups = {
        "mean": (place >= 0)[:, None].expand(-1, len(place)),
        "within_odd": odd[:, None] & odd,
        "within_even": ~odd[:, None] & ~odd,
        "between": odd[:, None] != odd,
        "head": ~tail[:, None] & ~tail,
        "tail": tail[:, None] & tail,
    }
    means = {name: _mean(cosines, pairs) for name, pairs in groups.items()}
    ranks = torch.tensor([effective_rank(row) for row in rows if len(row)])
    return {name: _number(values.nanmean()) for name, values in means.items()} | {
        "odd_even_share": _share(torch.minimum(means["within_odd"], means["within_even"]), means["between"]),
        "tail_share": _share(means["tail"], means["head"]),
        "effective_rank": _number(ranks.mean()),
        "matrix": cosines.nanmean(dim=0).tolist(),
    }
