# From a Qwen3 thinking model to a latent one. NOT RUN: it needs a GPU, and its settings are first guesses.
#     vllm serve Qwen/Qwen3-4B --reasoning-parser qwen3 --host 127.0.0.1
#     latent-cot traces questions.jsonl --model Qwen/Qwen3-4B --base_url http://127.0.0.1:8000/v1 \
#         --max_length 4096 --output traces.jsonl
#     latent-cot compare examples/comparisons/thinking_qwen3.yaml --output_dir runs/qwen3
#     latent-cot serve runs/qwen3/runs/lotus/trial-1-seed-0
model_name_or_path: Qwen/Qwen3-4B
dataset_name: traces.jsonl
# Questions and answers that `traces` has not filtered.
test_dataset_name: test.jsonl
seeds: [0, 1, 2]
accuracy_loss: 2

use_chat_template: true
max_length: 4096
max_new_tokens: 4096
num_train_epochs: 10
effective_batch_size: 128
per_device_train_batch_size: 2
per_device_eval_batch_size: 8
learning_rate: 2.0e-4
bf16: true
use_peft: true
activation_checkpointing: true
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2

variants:
  thinking:
  thinking-1024:
  thinking-256:
  thinking-64:
  thinking-off:
  cot_sft:
  no_cot:
  # Six paragraphs become latents, and the rest stays written. These are the paper's settings for prose.
  lotus: {latents_per_step: 50, max_stage: 6, step_weight: 0.033}
  pmps: {num_latents: 8, num_prototypes: 32, alpha_max: 6, prototype_weight: 0.3, drop_last_step: false}
