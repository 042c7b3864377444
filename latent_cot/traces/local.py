"""A teacher in this process: any causal LM, which may think in full, on a budget, or not at all."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase, set_seed

from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..model.backbones import load_causal_lm
from ..portable.position_limit import max_positions
from ..storage.pretrained import load_errors, load_tokenizer
from .replies import Ending, Reply, Request, Sampling

# What is forced on a model that has no mark for the end of its thought.
ANSWER_CUE = "The answer is"


class ThoughtMarks(NamedTuple):
    """The text around a thought."""

    opening: str
    closing: str


# By a piece that the family's vocabulary or chat template has.
THOUGHT_MARKS = {
    "</think>": ThoughtMarks("<think>", "\n</think>\n\n"),
    "[/THINK]": ThoughtMarks("[THINK]", "[/THINK]"),
    "<channel|>": ThoughtMarks("<|channel>thought", "\n<channel|>"),
    "<|channel|>": ThoughtMarks(
        "<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"
    ),
}


def thought_marks(tokenizer: PreTrainedTokenizerBase) -> ThoughtMarks | None:
    """Those of a model that sets its thought apart from its reply."""
    known = str(tokenizer.chat_template or "") + "".join(tokenizer.get_added_vocab())
    return next((marks for piece, marks in THOUGHT_MARKS.items() if piece in known), None)


def check_teacher(source: str) -> None:
    """Refuse what is no ordinary causal LM, from its config alone."""
    with load_errors(source):
        if LatentCoTForCausalLM.is_export(source):
            raise LatentCoTError(
                f"{source} is a latent-cot model, which has a prompt of its own. Name its base model instead."
            )


@dataclass
class Draft:
    """A reply while it is being written."""

    prompt: list[int]
    ids: list[int] = field(default_factory=list)  # sampled and forced
    num_forced: int = 0
    has_ended: bool = False

    def force(self, ids: list[int]) -> None:
        """Put words in the model's mouth."""
        self.ids += ids
        self.num_forced += len(ids)


class LocalTeacher:
    """A [`Teacher`] that runs a model's own `generate`, in its chat template if it has one."""

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        sampling: Sampling,
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        self.model = model.eval()
        self.tokenizer = tokenizer
        self.sampling = sampling
        self.batch_size = batch_size
        self.seed = seed
        self.marks = thought_marks(tokenizer)
        self.limit = max_positions(model.config.get_text_config())
        own = model.generation_config.eos_token_id
        self.eos_ids = sorted({*(own if isinstance(own, list) else [own]), tokenizer.eos_token_id} - {None})
        if not self.eos_ids:
            raise LatentCoTError("This model has no EOS token, so no reply could end. Use another model.")

    @classmethod
    def load(
        cls, source: str, dtype: str | None, device: torch.device, sampling: Sampling, batch_size: int, seed: int
    ) -> "LocalTeacher":
        """From a Hub id or a folder. By default in its own dtype, but in float32 on a CPU."""
        check_teacher(source)
        tokenizer = load_tokenizer(source)
        with load_errors(source):
            model = load_causal_lm(source, dtype=dtype or ("float32" if device.type == "cpu" else "auto"))
        return cls(model.to(device), tokenizer, sampling, batch_size, seed)

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _decode(self, ids: list[int]) -> str:
        # The marks of a thought may be special tokens.
        return self.tokenizer.decode(ids, skip_special_tokens=False, clean_up_tokenization_spaces=False)

    def _prompt(self, question: str, thinks: bool) -> list[int]:
        message = self.sampling.message(question)
        if not self.tokenizer.chat_template:
            return self.tokenizer.encode(f"{message}\n", verbose=False)
        chat = [{"role": "user", "content": message}]
        text = self.tokenizer.apply_chat_template(
            chat, tokenize=False, add_generation_prompt=True, enable_thinking=thinks
        )
        return self._encode(text)

    def _written(self, draft: Draft) -> str:
        """The text after the prompt, with the opening mark if the template has written that."""
        text = self._decode(draft.ids[:-1] if draft.has_ended else draft.ids)
        if self.marks is not None and self._decode(draft.prompt).rstrip().endswith(self.marks.opening):
            return self.marks.opening + text
        return text

    def _room(self, draft: Draft, most_sampled: int) -> int:
        """How many more tokens a draft may have."""
        room = most_sampled - (len(draft.ids) - draft.num_forced)
        return room if self.limit is None else min(room, self.limit - len(draft.prompt) - len(draft.ids))

    def _continue(self, drafts: list[Draft], most_sampled: int) -> None:
        """Let the model write on, until each draft has ended, has so many sampled tokens, or fills the positions."""
        while True:
            drafts = [draft for draft in drafts if not draft.has_ended and self._room(draft, most_sampled) > 0]
            if not drafts:
                return
            # The batch ends with its longest row. The others then go on in one of their own.
            count = min(self._room(draft, most_sampled) for draft in drafts)
            new_rows = self._generate([draft.prompt + draft.ids for draft in drafts], count)
            for draft, ids in zip(drafts, new_rows, strict=True):
                end = next((place + 1 for place, token in enumerate(ids) if token in self.eos_ids), None)
                draft.ids += ids[:end]
                draft.has_ended = end is not None

    def _generate(self, rows: list[list[int]], count: int) -> list[list[int]]:
        width = max(map(len, rows))
        pad = self.eos_ids[0]
        ids = torch.tensor([[pad] * (width - len(row)) + row for row in rows], device=self.model.device)
        mask = torch.tensor([[0] * (width - len(row)) + [1] * len(row) for row in rows], device=self.model.device)
        options: dict[str, float] = {"do_sample": self.sampling.temperature > 0}
        if options["do_sample"]:
            options |= {"temperature": self.sampling.temperature, "top_p": self.sampling.top_p}
            # Left out, this would be 50 for a model that sets none.
            options["top_k"] = self.model.generation_config.top_k or 0
        sequences = self.model.generate(
            ids, attention_mask=mask, max_new_tokens=count, eos_token_id=self.eos_ids, pad_token_id=pad, **options
        )
        return sequences[:, width:].tolist()

    def _end_thought(self, draft: Draft) -> None:
        """Make the model turn to its answer, unless it has."""
        written = self._written(draft)
        if self.marks is None or self.marks.opening not in written:
            draft.force(self._encode(f"\n\n{ANSWER_CUE}"))
        elif self.marks.closing.strip() not in written:
            draft.force(self._encode(self.marks.closing))

    def _without_thought(self, question: str) -> Draft:
        """By the template's own switch, or else with an empty thought, or else with the answer's first words."""
        draft = Draft(self._prompt(question, thinks=False))
        if draft.prompt != self._prompt(question, thinks=True):
            return draft
        if self.marks is None:
            draft.force(self._encode(ANSWER_CUE))
        else:
            opening = "" if self._written(draft) else f"{self.marks.opening}\n"
            draft.force(self._encode(opening + self.marks.closing))
        return draft

    def write(self, questions: Sequence[str], budget: int | None = None) -> list[Draft]:
        """One batch of replies. After `budget` tokens a thought is closed by force; 0 turns thinking off."""
        if budget == 0:
            drafts = list(map(self._without_thought, questions))
        else:
            drafts = [Draft(self._prompt(question, thinks=True)) for question in questions]
        if budget:
            self._continue(drafts, min(budget, self.sampling.max_new_tokens))
            for draft in drafts:
                if not draft.has_ended:
                    self._end_thought(draft)
        self._continue(drafts, self.sampling.max_new_tokens)
        return drafts

    def reply_of(self, draft: Draft) -> Reply:
        """A draft as text. Only one that ends in EOS is whole."""
        ending: Ending = "stop" if draft.has_ended else "length"
        return Reply.from_text(self._written(draft), ending, len(draft.prompt) + len(draft.ids))

    def sample(self, requests: Sequence[Request], deliver: Callable[[Request, Reply], None]) -> None:
        """See [`Teacher.sample`]."""
        for start in range(0, len(requests), self.batch_size):
            batch = requests[start : start + self.batch_size]
            # From the batch itself, so that a resumed run does not draw an earlier sample's numbers again.
            set_seed(zlib.crc32(repr((self.seed, batch)).encode()))
            drafts = self.write([request.question for request in batch])
            for request, draft in zip(batch, drafts, strict=True):
                deliver(request, self.reply_of(draft))
