# Run from the repository's root. Precision, accumulation and clipping come from the recipe.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  deepspeed_config_file: examples/deepspeed/zero3_offload.json
  zero3_init_flag: true
num_machines: 1
num_processes: 8
