# Precision, accumulation and activation checkpointing come from the recipe.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  # With false, a step gathers each weight once and not in each of its passes. The whole model must then fit.
  fsdp_reshard_after_forward: true
num_machines: 1
num_processes: 8
