# The linters come from the active environment, at the versions in pyproject.toml's dev group.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --check
        language: system
        types_or: [python, pyi]
      - id: cython-lint
        name: cython-lint
        entry: cython-lint
        language: system
        files: \.(pyx|pxi)$
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(src/|pyproject\.toml)
        pass_filenames: false
      - id: layers
        name: import-linter
        entry: lint-imports --no-cache
        language: system
        files: ^(src/|pyproject\.toml)
        pass_filenames: false
