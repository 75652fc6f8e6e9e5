# The lint step of .ci/run, with the tools that `pip install -e ".[lint]"` brings.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --check --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(numpyro_tpsmooth/|pyproject\.toml)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports --no-cache
        language: system
        files: ^(numpyro_tpsmooth/|pyproject\.toml)
        pass_filenames: false
