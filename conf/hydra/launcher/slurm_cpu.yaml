# A Slurm array, with a task for each job of a sweep or each fold of a single run.
defaults:
  - submitit_slurm

name: mortgp
cpus_per_task: 1
mem_gb: 4
timeout_min: 120
max_num_timeout: 3 # times that a sweep's job is queued again when its time runs out
array_parallelism: 64
stderr_to_stdout: true
