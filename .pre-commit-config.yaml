# The hooks call the Makefile, so they use the same tools, at the same versions, as `make test`.
repos:
  - repo: local
    hooks:
      - id: check
        name: lint, format, types, imports and schemas
        entry: make check
        language: system
        pass_filenames: false
      - id: docs
        name: the site builds without warnings
        entry: make docs
        language: system
        pass_filenames: false
        files: ^(docs/|mkdocs\.yml$|npc_dask/.*\.py$)
