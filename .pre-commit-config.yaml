# The hooks use the tools in .venv (`make dev`), so they are the versions that CI runs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: import-linter
        name: imports point down
        entry: .venv/bin/lint-imports
        language: system
        files: ^src/
        pass_filenames: false
      - id: generated
        name: generated files are fresh
        entry: make generated
        language: system
        files: ^(src/gluflow/(config/|schema\.py|io/acquisition\.py|.*/settings\.py)|pyproject\.toml$)
        pass_filenames: false
