# @package _global_
# Every command writes to output_dir; each job of a sweep gets a numbered folder in it.
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}

hydra:
  output_subdir: null
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  job:
    chdir: false
  job_logging:
    root:
      level: WARNING
      handlers: [console]
    handlers:
      file:
        delay: true
