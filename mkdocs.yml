# `make docs` builds the manual into site/. Any warning, such as a broken link, fails the build.
site_name: adaptkit
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_if_no_docstring: true
            filters: ["!^_"]
            merge_init_into_class: true
            show_signature_annotations: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - adaptkit: index.md
  - Start: [quick-start.md, tutorial.md, from-kaldi.md, checkpoints.md, english.md, glossary.md]
  - Use: [recognition.md, own-words.md, alignment.md, written-text.md, drafts.md, assessment.md, adaptation.md, checkpoint-adaptation.md, data.md, lexicons.md, grammars.md, language-models.md]
  - Train: [training.md, languages.md, features.md, discriminative-training.md]
  - Measurements: [results.md, performance.md]
  - Papers:
      - papers/sequential-map.md
      - papers/duration-map.md
      - papers/online-map.md
      - papers/silence-gpd.md
      - papers/speaker-space.md
  - Inside: [search.md, large-vocabulary.md, extending.md, formats.md, architecture.md, CONTRIBUTING.md]
  - API reference:
      - api/search.md
      - api/data.md
      - api/features.md
      - api/language.md
      - api/models.md
      - api/recognition.md
      - api/drafting.md
      - api/assessment.md
      - api/losses.md
      - api/training.md
      - api/adaptation.md
      - api/evaluation.md
      - api/errors.md
