# As slurm_cpu, with a GPU a task. Add trainer=cuda to make a GPU that PyTorch cannot see an error.
defaults:
  - slurm_cpu

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
array_parallelism: 8
