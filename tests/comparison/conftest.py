import pytest
import yaml

from tests.helpers import SUMS, write_jsonl


@pytest.fixture
def plan(backbone_dir, sums_file, tmp_path):
    """Writes a comparison's recipe, and returns the command that runs it."""

    def write(variants, **more):
        test = str(write_jsonl(tmp_path / "test.jsonl", SUMS[:3]))
        recipe = {"model_name_or_path": str(backbone_dir), "dataset_name": str(sums_file), "test_dataset_name": test}
        recipe |= {"max_steps": 8, "save_steps": 2, "max_new_tokens": 8, "num_latents": 2, "disable_tqdm": True}
        (tmp_path / "plan.yaml").write_text(yaml.safe_dump(recipe | more | {"variants": variants}, sort_keys=False))
        return "compare", tmp_path / "plan.yaml", "--output_dir", tmp_path / "out", "--seeds", 3, 4

    return write
