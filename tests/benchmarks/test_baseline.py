import copy

from transformers import GPT2Config

from latent_cot import load_examples
from latent_cot.data import Encoder, TextFormat
from tests.benchmarks import launches
from tests.benchmarks.official import OfficialCODI
from tests.helpers import SHARED, SUMS, assert_close, make_model, make_trainer
from tests.real import real_tokenizer, word_problems


def test_the_baseline_computes_our_codi_loss_where_no_row_is_padded(tmp_path):
    model = make_model()
    official = OfficialCODI(copy.deepcopy(model.backbone), 3).eval()
    trainer = make_trainer(tmp_path, model, "codi", [SUMS[1], SUMS[5]], use_cpu=True)
    model.markers.weight.data.copy_(model.get_input_embeddings().weight[1:3])
    official.projector.load_state_dict(
        dict(zip(official.projector.state_dict(), model.projector.parameters(), strict=True))
    )
    rows = trainer.train_dataset.to_list()
    assert_close(official(rows), trainer.compute_loss(trainer.model.eval(), trainer.data_collator(rows)))


def test_a_step_on_gpt2_takes_at_most_8000_operators(tmp_path):
    GPT2Config().save_pretrained(tmp_path / "backbones/gpt2")
    if SHARED.is_dir():
        rows = launches.real_rows(SHARED, 16)
    else:
        encoder = Encoder(real_tokenizer("gpt2"), TextFormat(drop_last_step=True))
        rows = launches.within_vocabulary(encoder.encode(load_examples(word_problems(16))).to_list())
    operators = launches.counted(launches.stepper(launches.tiny(tmp_path, "gpt2"), "ours"), rows)
    assert 4000 < operators.names.total() <= 8000
