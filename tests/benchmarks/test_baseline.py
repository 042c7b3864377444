import copy

from tests.benchmarks import launches
from tests.benchmarks.official import OfficialCODI
from tests.helpers import SUMS, assert_close, make_model, make_trainer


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


def test_a_step_on_gpt2_takes_at_most_8000_operators(shared):
    step = launches.stepper(launches.tiny(shared, "gpt2"), "ours")
    operators = launches.counted(step, launches.real_rows(shared, 16))
    assert 4000 < operators.names.total() <= 8000
