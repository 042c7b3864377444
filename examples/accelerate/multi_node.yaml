# DDP on two machines with eight GPUs each. Run the same command on both, with --machine_rank 0 on the first and 1 on
# the second, and with --main_process_ip set to the first one's address.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 16
main_process_port: 29500
rdzv_backend: static
