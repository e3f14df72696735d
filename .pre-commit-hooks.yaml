- id: capy-scan
  name: capy scan
  description: Refuses a commit that adds one of the project's secrets. It needs cargo-capy and a key.
  entry: cargo-capy scan --staged
  language: system
  # Releases before 3.2 reject the newer name, `pre-commit`. Without a stage, `default_stages` could turn the scan off.
  stages: [commit]
  always_run: true
  pass_filenames: false
