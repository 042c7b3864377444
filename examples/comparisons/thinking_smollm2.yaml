# The comparison of docs/thinking.md, which first makes traces.jsonl and test.jsonl. It is small enough for a CPU.
#     latent-cot compare examples/comparisons/thinking_smollm2.yaml --output_dir runs/smollm2
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: traces.jsonl
# Questions and answers that `traces` has not filtered.
test_dataset_name: test.jsonl
seeds: [0]

use_peft: true
lora_r: 16
learning_rate: 1.0e-3
max_steps: 30
per_device_train_batch_size: 4
max_new_tokens: 64
eval_strategy: "no"
save_strategy: "no"

variants:
  thinking: &teacher
    instruction: Show the sum, then give the answer.
    max_new_tokens: 80
    per_device_eval_batch_size: 24
  thinking-16: *teacher
  thinking-off: *teacher
  cot_sft:
  no_cot:
  lotus: {latents_per_step: 8, max_stage: 2, first_stage: 1, steps_per_stage: 10}
