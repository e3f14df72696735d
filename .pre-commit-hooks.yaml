- id: capy-scan
  name: capy scan
  description: Refuses a commit that adds one of the project's secrets. It needs cargo-capy and a key.
  entry: cargo-capy scan --staged
  language: system
  stages: [pre-commit]
  always_run: true
  pass_filenames: false
