"""Whatever a caller tokenises, the model sees the prompt that it was trained on."""

import copy
import json
import threading

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoModel, PreTrainedTokenizerFast

from latent_cot import LatentCoTError, load_model
from tests.helpers import SMALL, SUMS, assert_close, make_model, make_tokenizer, make_trainer
from tests.real import real_tokenizer

QUESTIONS = ["What is 1+2+3?", "(2 + 2) * 3 is what.", "Two lines:\n5 and 6"]
ROWS = [SUMS[0] | {"question": question} for question in QUESTIONS]
DATED = (
    "{{ bos_token }}<<{{ date_string | default('26 Jul 2024') }}>>{% for m in messages %}[{{ m.role }}] "
    "{{ m.content | trim }}\n{{ eos_token }}{% endfor %}{% if add_generation_prompt %}[assistant]{% endif %}"
)


def sentencepiece(template=DATED, ending=""):
    """Like Llama 2's, it marks the start of a text with a space, and its tokens may span words and lines."""
    core = Tokenizer(models.BPE(unk_token="<unk>"))
    core.pre_tokenizer, core.decoder = pre_tokenizers.Metaspace(prepend_scheme="first"), decoders.Metaspace()
    text = [f"[user] {question}\n" for question in QUESTIONS] * 5 + ["### ###", "".join(map(chr, range(33, 127)))]
    core.train_from_iterator(text, trainers.BpeTrainer(vocab_size=150, special_tokens=["</s>", "<s>", "<unk>"]))
    core.post_processor = processors.TemplateProcessing(f"<s> $A {ending}".strip(), None, [("<s>", 1), ("</s>", 0)])
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=template)


@pytest.fixture(params=["sentencepiece", "closing", "llama", "qwen"])
def tokenizer(request):
    if request.param in ("llama", "qwen"):
        return real_tokenizer(request.param)
    return sentencepiece(ending="</s>" * (request.param == "closing"))


def chat_trainer(folder, tokenizer, method="pmps", **settings):
    model, extra = make_model(vocab_size=len(tokenizer), hidden_size=8), {"processing_class": tokenizer}
    settings = SMALL.get(method, {}) | {"use_chat_template": True} | settings
    return make_trainer(folder, settings.pop("model", model), method, ROWS, extra=extra, **settings)


def chats(*before):
    return [[*before, {"role": "user", "content": question}] for question in QUESTIONS]


def prompts(model, **batch):
    built = model.build_prompts(batch["input_ids"], batch.get("attention_mask"))
    return [ids[mask.bool()].tolist() for ids, mask in zip(*built.values(), strict=True)]


@pytest.mark.parametrize("method", ["pmps", "latent_sft"])
def test_every_way_of_asking_gives_the_templates_own_tokens(tmp_path, tokenizer, method, recwarn):
    trainer = chat_trainer(tmp_path, tokenizer, method)
    trainer.save_model()
    model, text_format = AutoModel.from_pretrained(tmp_path), trainer.encoder.format
    turns = [[{"role": "user", "content": text_format.prompt_template.replace("{question}", q)}] for q in QUESTIONS]
    own = tokenizer.apply_chat_template(turns, add_generation_prompt=True)["input_ids"]
    wanted = [ids + tokenizer.encode(text_format.opening, add_special_tokens=False) for ids in own]
    assert trainer.train_dataset["question_ids"][:] == wanted

    def templated(**options):
        return tokenizer.apply_chat_template(chats(), tokenize=False, **{"add_generation_prompt": True} | options)

    ways = [(QUESTIONS, True), (templated(), False), (templated(), True)]
    ways += [(templated(date_string="03 Mar 2031"), False), (templated(add_generation_prompt=False), False)]
    for texts, special in ways:
        for side in ("left", "right"):
            batch = tokenizer(texts, add_special_tokens=special, padding=True, padding_side=side, return_tensors="pt")
            assert prompts(model, **batch) == wanted, texts[0]
    batch = tokenizer(QUESTIONS, padding=True, return_tensors="pt")
    assert prompts(model, input_ids=batch["input_ids"]) == prompts(model, **model.build_prompts(**batch)) == wanted
    assert not [warning for warning in recwarn if "turns" in str(warning.message)]


@pytest.mark.filterwarnings("ignore:This chat has turns")
def test_a_system_turn_is_kept_and_not_wrapped_again(tmp_path, tokenizer):
    model, turns = chat_trainer(tmp_path, tokenizer).model, chats({"role": "system", "content": "Be brief."})
    texts = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
    wanted = tokenizer.apply_chat_template(turns, add_generation_prompt=True)["input_ids"]
    assert prompts(model, **tokenizer(texts, padding=True, return_tensors="pt")) == wanted


def test_a_model_that_was_trained_without_the_template_gets_the_question_alone(tmp_path, tokenizer):
    trainer = chat_trainer(tmp_path, tokenizer, use_chat_template=False)
    batch = tokenizer.apply_chat_template(chats(), add_generation_prompt=True, padding=True, return_tensors="pt")
    assert prompts(trainer.model, **batch) == trainer.train_dataset["question_ids"][:]


def test_only_a_prompt_that_needs_the_tokenizer_raises_the_format(tmp_path):
    simple = make_tokenizer(chat_template="<eos>{{ messages[0].content }}<eos>")
    for tokenizer, version in [(simple, 1), (sentencepiece(), 2)]:
        chat_trainer(tmp_path, tokenizer).save_model()
        assert json.loads((tmp_path / "config.json").read_text())["format_version"] == version
    (tmp_path / "tokenizer.json").unlink()
    with pytest.raises(ValueError, match="needs its tokenizer"):
        AutoModel.from_pretrained(tmp_path).generate_latent(torch.tensor([[5]]))
    with pytest.raises(LatentCoTError, match="rewrites the question"):
        chat_trainer(tmp_path, sentencepiece("[{{ messages[0].content | upper }}]"))


def test_a_resumed_run_and_a_second_stage_keep_the_prompt_on_another_day(tmp_path):
    saving = {"save_strategy": "steps", "save_steps": 2}
    (first := chat_trainer(tmp_path / "run", sentencepiece(), **saving)).train()
    first.save_model(tmp_path / "export")
    tomorrow = sentencepiece(DATED.replace("26 Jul", "27 Jul"))
    (resumed := chat_trainer(tmp_path / "run", tomorrow, **saving)).train(str(tmp_path / "run/checkpoint-2"))
    assert_close(resumed.model.state_dict(), first.model.state_dict(), rtol=0, atol=0)
    later = chat_trainer(tmp_path / "later", tomorrow, model=str(tmp_path / "export"), use_chat_template=None)
    assert later.train_dataset["question_ids"][:] == first.train_dataset["question_ids"][:]
    assert load_model(tmp_path / "run").config.prompt_text == first.model.config.prompt_text


@pytest.mark.parametrize("pad", ["<eos>", "~"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_padding_without_a_mask_is_padding(tmp_path, pad, side):
    model = make_trainer(tmp_path, extra={"processing_class": make_tokenizer(pad_token=pad)}).model
    batch = model.tokenizer(QUESTIONS, padding=True, padding_side=side, return_tensors="pt")
    assert prompts(model, input_ids=batch["input_ids"]) == model.tokenizer(QUESTIONS)["input_ids"]


def test_answering_changes_nothing_that_another_caller_can_see(tmp_path):
    tokenizer = sentencepiece()
    model = chat_trainer(tmp_path, tokenizer).model.student.train()
    batch = tokenizer(QUESTIONS, padding=True, truncation=True, max_length=30, return_tensors="pt")

    def state():
        modules = [
            (m.training, sorted(vars(m)), len(m._forward_hooks), len(m._forward_pre_hooks)) for m in model.modules()
        ]
        settings = [copy.deepcopy(part.to_dict()) for part in (model.config, model.generation_config)]
        return modules, settings, tokenizer.backend_tokenizer.to_str(), torch.get_rng_state().tolist()

    def look(*_):
        (thread := threading.Thread(target=lambda: seen.append(state()))).start()
        thread.join()

    model.backbone.transformer.h[-1].mlp.c_fc.register_forward_pre_hook(look)
    before, seen = state(), []
    model.generate_latent(**batch, max_new_tokens=3, return_dict_in_generate=True)
    assert seen and all(each == before for each in [*seen, state()])


@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize("method", ["pmps", "coconut", "latent_sft"])
def test_a_whole_prompt_is_never_wrapped_again_and_its_spaces_still_collapse(tmp_path, method, chat):
    trainer = (
        chat_trainer(tmp_path, sentencepiece(), method, use_chat_template=chat, collapse_spaces=True)
        if method != "coconut"
        else make_trainer(tmp_path, method=method, collapse_spaces=True)
    )
    spaced, single = trainer.encoder.prompts(["What is  1+2+3?", "What is 1+2+3?"])
    assert prompts(trainer.model, input_ids=torch.tensor([single]), attention_mask=torch.ones(1, len(single))) == [
        single
    ]
    assert prompts(trainer.model, input_ids=torch.tensor([spaced]), attention_mask=torch.ones(1, len(spaced))) == [
        single
    ]


def chat_prompt(model, tokenizer, chat, **options):
    text = tokenizer.apply_chat_template(chat, tokenize=False, **options)
    return prompts(model, **tokenizer([text], add_special_tokens=False, return_tensors="pt"))[0]


@pytest.mark.parametrize("trained_in_template", [False, True])
@pytest.mark.parametrize("continues", [False, True])
def test_a_chat_that_ends_in_the_assistants_words_is_refused(tmp_path, tokenizer, trained_in_template, continues):
    model = chat_trainer(tmp_path, tokenizer, use_chat_template=trained_in_template).model
    chat = [*chats()[0], {"role": "assistant", "content": "What is"}]
    with pytest.raises(ValueError, match="ends in a reply of the assistant"):
        chat_prompt(model, tokenizer, chat, continue_final_message=continues)


@pytest.mark.filterwarnings("ignore:This chat has turns")
def test_earlier_turns_are_kept_and_the_trained_words_go_into_the_last(tmp_path):
    tokenizer = sentencepiece()
    trainer = chat_trainer(tmp_path, tokenizer, "latent_sft")
    earlier = [{"role": "user", "content": "Say 5"}, {"role": "assistant", "content": "5"}]
    last = {"role": "user", "content": trainer.encoder.format.prompt_template.replace("{question}", QUESTIONS[0])}
    wanted = tokenizer.apply_chat_template([*earlier, last], add_generation_prompt=True)["input_ids"]
    given = chat_prompt(trainer.model, tokenizer, chats(*earlier)[0], add_generation_prompt=True)
    assert given == wanted + trainer.encoder.prompt.opening_ids


def test_a_message_of_parts_is_read_as_its_text_or_refused(tmp_path):
    def asked(template, *parts):
        tokenizer = make_tokenizer(chat_template=template)
        trainer = chat_trainer(tmp_path, tokenizer)
        chat = [{"role": "user", "content": list(parts)}]
        return chat_prompt(trainer.model, tokenizer, chat, add_generation_prompt=True), trainer.train_dataset

    prints = "{% for m in messages %}[{{ m.role }}]{{ m.content }}<eos>{% endfor %}"
    prints += "{{ '[assistant]' if add_generation_prompt }}"
    prompt, rows = asked(prints, {"type": "text", "text": "Two lines:"}, {"text": "5 and 6", "type": "text"})
    assert prompt == rows[2]["question_ids"]
    with pytest.raises(ValueError, match="the type image"):
        asked(prints, {"type": "image", "url": "a.png"})
    with pytest.raises(ValueError, match="holds no question"):
        asked(prints.replace("m.content", "m.content if m.content is string"), {"type": "text", "text": "5"})
