# @package hydra
# A run claims its own folder, so Hydra writes nothing for a single job. A dot stands for no choice.
output_subdir: null
run:
  dir: .
sweep:
  dir: .
  subdir: ${hydra.job.num}
