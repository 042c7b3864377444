"""Examples as token ids. Every position that training needs comes from construction, never from a search."""

import hashlib
import json
import re
from bisect import bisect_right
from dataclasses import asdict, dataclass, replace
from itertools import accumulate
from typing import NamedTuple, NotRequired, TypedDict

import datasets
from datasets import Dataset, Features, List, Value
from transformers import PreTrainedTokenizerBase

from ...errors import LatentCoTError
from ...files import JSONObject
from ...portable import LatentCoTConfig
from ...portable.prompts import DATE, PromptFormat, added_ids
from ..example_writer import cache_folder
from ..parsing.replies import without_last_step
from .hashing import content_hash, rows_in_batch

# Part of the cache key. Raise it when the same input would be encoded differently.
ENCODING_VERSION = 3
# So many texts of at most so many characters are tokenised only once.
KNOWN_TEXTS = 10_000
KNOWN_CHARS = 32
IDS_ONLY = {"return_attention_mask": False, "return_token_type_ids": False, "verbose": False}
KEPT_FIELDS = ("prompt_prefix_ids", "prompt_suffix_ids", "prompt_text", "format_version")
# Questions with the usual beginnings and ends, which a tokenizer may join with the text around them.
PROBES = ["What is 2?", "3 and 4.", "(a) or (b)", '$x$ is "y"', "Say:\n5", "é 是多少？", "It's it"]
IDS = List(Value("int32"))
FEATURES = Features(
    question_ids=IDS,
    chain_ids=IDS,
    step_ends=IDS,
    answer_ids=IDS,
    anchor=Value("int32"),
    length=Value("int32"),
    answer=Value("string"),
)


class Row(TypedDict):
    """One encoded example."""

    question_ids: list[int]  # the whole prompt
    chain_ids: list[int]
    step_ends: list[int]  # the number of chain tokens up to the end of each step
    answer_ids: list[int]  # the answer's prefix, its value, and EOS
    anchor: int  # the first of `answer_ids` that holds a character of the value
    length: int
    answer: str
    other_columns: NotRequired[str]  # the example's own record as JSON, if the method reads it


@dataclass(frozen=True)
class TextFormat:
    """How a method writes an example. The defaults are those of PMPS and CODI.

    `opening` follows the prompt and any chat template, and is tokenised on its own. So are the question and the text
    on each side of it, unless there is a chat template or `whole_prompt` is set.
    """

    prompt_template: str = "{question}"
    opening: str = ""
    has_chain: bool = True
    step_separator: str = " "
    step_ending: str = ""
    answer_prefix: str = "The answer is:"
    answer_template: str = " {answer}"
    use_chat_template: bool = False
    drop_last_step: bool = False
    whole_prompt: bool = False


class Tokens(NamedTuple):
    """A text's ids, and the characters that each one spans."""

    ids: list[int]
    offsets: list[tuple[int, int]]


class Encoder:
    """Tokenises question, chain and answer separately, in a [`TextFormat`]."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, text_format: TextFormat) -> None:
        if not getattr(tokenizer, "is_fast", False):
            raise LatentCoTError("processing_class must be a fast tokenizer, which reports offsets. Use AutoTokenizer.")
        if tokenizer.eos_token_id is None:
            raise LatentCoTError("The tokenizer has no EOS token, so answers could not end. Set tokenizer.eos_token.")
        self.tokenizer = tokenizer
        self.format = text_format
        self._known: dict[str, Tokens] = {}
        self.prompt = self._make_prompt()

    def ids(self, text: str) -> list[int]:
        """The tokens of a piece of text, without special tokens."""
        return self.tokenizer(text, add_special_tokens=False)["input_ids"]

    def _prompt_template(self) -> str:
        if not self.format.use_chat_template:
            return self.format.prompt_template
        if not self.tokenizer.chat_template:
            raise LatentCoTError("use_chat_template is on, but the tokenizer has no chat template. Turn it off.")
        turns = [self.format.prompt_template.replace("{question}", text) for text in ["{question}", *PROBES]]
        chats = [[{"role": "user", "content": turn}] for turn in turns]
        template, *texts = self.tokenizer.apply_chat_template(chats, tokenize=False, add_generation_prompt=True)
        if texts != [template.replace("{question}", text, 1) for text in PROBES]:
            raise LatentCoTError("This chat template rewrites the question, which is not supported. Use another one.")
        return template

    def _make_prompt(self) -> PromptFormat:
        text_format = self.format
        template = self._prompt_template()
        before, _, after = template.partition("{question}")
        leading = added_ids(self.tokenizer).leading
        # A chat template brings its own special tokens.
        start = leading if before and not text_format.use_chat_template else []
        opening = self.ids(text_format.opening)
        in_pieces = PromptFormat(
            prompt_template=text_format.prompt_template,
            use_chat_template=text_format.use_chat_template,
            prompt_prefix_ids=start + self.ids(before),
            prompt_suffix_ids=self.ids(after) + opening,
            opening_ids=opening,
            leading_special_ids=leading,
            answer_prefix_ids=self.ids(text_format.answer_prefix),
            answer_template=text_format.answer_template,
        )
        if not (text_format.use_chat_template or text_format.whole_prompt):
            return in_pieces
        whole = replace(in_pieces, prompt_text=template)
        # Where ids around ids give the same prompt, the first release's code can run the model.
        is_same = whole.encode(self.tokenizer, PROBES) == in_pieces.encode(self.tokenizer, PROBES)
        return whole if is_same else replace(whole, format_version=2)

    def inference_settings(self) -> JSONObject:
        """The model config's fields that repeat this format at inference."""
        return self.prompt.to_settings() | {"drop_last_step": self.format.drop_last_step}

    def keep_prompt(self, config: LatentCoTConfig) -> None:
        """Take a trained model's prompt over, if it is this one but for a date or for how it is cut into tokens."""

        def outline(prompt: PromptFormat) -> tuple[str, bool, list[str]]:
            text = self.tokenizer.decode(prompt.prompt_prefix_ids + prompt.prompt_suffix_ids)
            return prompt.prompt_template, prompt.use_chat_template, re.sub(DATE, "", text).split()

        trained = PromptFormat.from_config(config)
        if outline(trained) == outline(self.prompt):
            self.prompt = replace(self.prompt, **{name: getattr(trained, name) for name in KEPT_FIELDS})

    def _with_offsets(self, texts: list[str]) -> list[Tokens]:
        """Answers and short chains repeat, and are remembered."""
        new_texts = [text for text in dict.fromkeys(texts) if text not in self._known]
        new = {}
        if new_texts:
            encoded = self.tokenizer(new_texts, add_special_tokens=False, return_offsets_mapping=True, **IDS_ONLY)
            new = dict(zip(new_texts, map(Tokens, encoded["input_ids"], encoded["offset_mapping"]), strict=True))
        if len(self._known) < KNOWN_TEXTS:
            self._known.update({text: tokens for text, tokens in new.items() if len(text) <= KNOWN_CHARS})
        return [new[text] if text in new else self._known[text] for text in texts]

    def prompts(self, questions: list[str]) -> list[list[int]]:
        """The whole prompt for each question."""
        return self.prompt.encode(self.tokenizer, questions)

    def _chains(self, chains: list[list[str]]) -> tuple[list[list[int]], list[list[int]]]:
        separator = self.format.step_separator
        ending = self.format.step_ending
        chains = list(map(without_last_step, chains)) if self.format.drop_last_step else chains
        kept = [[step + ending for step in steps] if self.format.has_chain else [] for steps in chains]
        rows = []
        step_ends = []
        for steps, (ids, offsets) in zip(kept, self._with_offsets(list(map(separator.join, kept))), strict=True):
            # By their ends, because a token may begin with the whitespace before it.
            token_ends = [end for _, end in offsets]
            ends = accumulate(len(step) + len(separator) for step in steps)
            rows.append(ids)
            step_ends.append([bisect_right(token_ends, end - len(separator)) for end in ends])
        return rows, step_ends

    def _answers(self, answers: list[str]) -> tuple[list[list[int]], list[int]]:
        prefix = self.format.answer_prefix
        forced = self.prompt.answer_prefix_ids
        before, _, after = self.format.answer_template.partition("{answer}")
        texts = [prefix + before + answer + after for answer in answers]
        rows = []
        anchors = []
        for text, (ids, offsets) in zip(texts, self._with_offsets(texts), strict=True):
            anchor = sum(end <= len(prefix + before) for _, end in offsets)
            if ids[: len(forced)] != forced:
                # A token spans the end of the prefix. Inference forces the prefix, so training must see it whole.
                ids = forced + self.ids(text[len(prefix) :])
                anchor = len(forced)
            rows.append([*ids, self.tokenizer.eos_token_id])
            anchors.append(anchor)
        return rows, anchors

    def __call__(self, examples: dict[str, list]) -> dict[str, list]:
        """Encode a batch of `question`, `steps` and `answer` columns as the columns of [`Row`]."""
        questions = self.prompts(examples["question"])
        chains, step_ends = self._chains(examples["steps"])
        answers, anchors = self._answers(examples["answer"])
        lengths = [sum(map(len, parts)) for parts in zip(questions, chains, answers, strict=True)]
        return {
            "question_ids": questions,
            "chain_ids": chains,
            "step_ends": step_ends,
            "answer_ids": answers,
            "anchor": anchors,
            "length": lengths,
            "answer": examples["answer"],
        }

    def _fingerprint(self, examples: Dataset) -> str:
        tokenizer = json.loads(self.tokenizer.backend_tokenizer.to_str())
        # Left there by the last call, and not applied by ours.
        del tokenizer["padding"], tokenizer["truncation"]
        settings = [ENCODING_VERSION, asdict(self.format), self.inference_settings(), self.tokenizer.eos_token_id]
        return hashlib.sha256(json.dumps([settings, tokenizer, content_hash(examples)]).encode()).hexdigest()[:32]

    def encode(self, examples: Dataset) -> Dataset:
        """Encode a data set in batches, or read the result from the `datasets` cache."""
        key = self._fingerprint(examples)
        cache = cache_folder() / f"{key}.arrow" if datasets.is_caching_enabled() else None
        return examples.map(
            self,
            batched=True,
            batch_size=rows_in_batch(examples),
            remove_columns=examples.column_names,
            features=FEATURES,
            cache_file_name=cache and str(cache),
            new_fingerprint=key,
            desc="Encoding",
        )
