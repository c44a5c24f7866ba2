# The hooks are the checkout's own scripts, so that they run the very tools that CI does.
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: launch/lint.sh
        language: script
        files: \.(py|pyi|toml)$
        pass_filenames: false
        stages: [pre-commit]
      - id: quick-tests
        name: the quick tests
        entry: launch/test.sh -m quick
        language: script
        always_run: true
        pass_filenames: false
        stages: [pre-push]
