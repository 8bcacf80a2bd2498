defaults: [default]

app_name: ppoison
template: |
  ppoison: steal a defended classifier, and measure what the defense was worth.

    python -m ppoison.run                          one job, on the embedded digits
    python -m ppoison.run -m defense.eps=0,0.5,0.9 a sweep, and its report
    python -m ppoison.run -m +sweeps=defenses      a named sweep
    python -m ppoison.audit                        every thief on every defense, and a verdict
    python -m ppoison.export JOB --out FILE.onnx   a finished job's defended model

  Flags such as -m and --config-dir go before the overrides.

  == Groups (group=option) ==
  $APP_CONFIG_GROUPS
  == Keys (key=value) ==
  $CONFIG
