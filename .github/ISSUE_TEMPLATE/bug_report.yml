name: Bug report
description: A wrong result, an error, or a fit that is far slower than it should be
labels: [bug]
body:
  - type: textarea
    id: problem
    attributes:
      label: What happened, and what did you expect?
      description: Include any warning or traceback in full.
    validations:
      required: true
  - type: textarea
    id: program
    attributes:
      label: A short program that shows it
      description: >-
        If you cannot share the data, give its shape, its type, whether it is sparse, and the number
        of classes. For a slow or unconverged solve, also print the result, or the model's `result_`.
      render: python
    validations:
      required: true
  - type: textarea
    id: configuration
    attributes:
      label: Your configuration
      description: >-
        Paste the output of `python -c "import traceratio; traceratio.show_config()"`. Add your
        operating system, and your versions of Python and scikit-learn.
      render: text
    validations:
      required: true
