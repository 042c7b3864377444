import pytest

from latent_cot import answers_match, load_examples
from latent_cot.data import Encoder, TextFormat
from latent_cot.methods import METHODS
from latent_cot.recipes.small_backbone import maze_tokenizer
from tests.helpers import SUMS, make_tokenizer, make_trainer
from tests.real import real_tokenizer


def encode(tokenizer, rows, **options):
    return Encoder(tokenizer, TextFormat(**options)).encode(load_examples(rows)).to_list()


@pytest.mark.parametrize(("name", "anchors"), [("gpt2", ":::"), ("qwen2", " : "), ("llama", " : ")], ids=str)
def test_the_anchor_predicts_the_first_token_of_the_value_with_real_tokenizers(name, anchors):
    tokenizer = real_tokenizer(name)
    rows = [{"question": "The answer is: 7?", "steps": ["<<1+1=2>>", "b"], "answer": a} for a in ("7", "-12", "3.5")]
    for row, anchor in zip(encode(tokenizer, rows), anchors, strict=True):
        assert tokenizer.decode(row["answer_ids"][row["anchor"] - 1]) == anchor
        assert tokenizer.decode(row["answer_ids"]) == f"The answer is: {row['answer']}{tokenizer.eos_token}"
        assert row["question_ids"] == tokenizer.encode("The answer is: 7?")
        assert tokenizer.decode(row["chain_ids"][: row["step_ends"][0]]) == "<<1+1=2>>"
    prompt = encode(tokenizer, rows, prompt_template="Q:\n{question}\n")[0]["question_ids"]
    assert tokenizer.decode(prompt) == f"{tokenizer.bos_token if name == 'llama' else ''}Q:\nThe answer is: 7?\n"


def test_the_last_step_is_dropped_only_when_asked():
    tokenizer, rows = make_tokenizer(), [{"question": "q", "steps": ["2+3=5", "5*4=20"], "answer": "20"}]
    assert tokenizer.decode(encode(tokenizer, rows, drop_last_step=True)[0]["chain_ids"]) == "2+3=5"
    assert tokenizer.decode(encode(tokenizer, rows)[0]["chain_ids"]) == "2+3=5 5*4=20"


def test_a_token_that_spans_the_forced_prefix_is_split():
    tokenizer = make_tokenizer()
    (row,) = encode(
        tokenizer, [{"question": "q", "answer": "wer"}], answer_prefix="The ans", answer_template="{answer}"
    )
    assert row["answer_ids"][: row["anchor"]] == tokenizer.encode("The ans")
    assert tokenizer.decode(row["answer_ids"]) == "The answer<eos>"


def test_encoding_is_cached_by_content_tokenizer_and_format(monkeypatch):
    calls, original = [], Encoder.__call__
    monkeypatch.setattr(Encoder, "__call__", lambda self, batch: calls.append(1) or original(self, batch))
    rows, other = [row | {"question": f"cached {row['question']}"} for row in SUMS], make_tokenizer()
    assert encode(make_tokenizer(), rows) == encode(make_tokenizer(), rows) and len(calls) == 1
    other.add_tokens(["cached"])
    encode(other, rows), encode(make_tokenizer(), rows[::-1]), encode(make_tokenizer(), rows, drop_last_step=True)
    assert len(calls) == 4


@pytest.mark.parametrize("method", [method for method in METHODS if method != "colar_grpo"])
def test_the_demos_tokenizer_knows_every_format_and_a_step_is_one_token(tmp_path, method):
    row, tokenizer = {"question": "From 3 go red pink?", "steps": ["1", "4", "6"], "answer": "6"}, maze_tokenizer()
    (encoded,) = make_trainer(tmp_path, None, method, [row], extra={"processing_class": tokenizer}).train_dataset
    assert tokenizer.unk_token_id not in encoded["question_ids"] + encoded["chain_ids"] + encoded["answer_ids"]
    assert encoded["step_ends"] == [1, 2, 3][: len(encoded["chain_ids"])]
    assert answers_match(tokenizer.decode(encoded["answer_ids"], skip_special_tokens=True), "6")
