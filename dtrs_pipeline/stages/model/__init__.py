"""Tuning, testing and fitting the model.

The three stages run in this order: `tuning`, `testing`, `published_fit`. Start with `retraining`,
which says when each of them can keep or update its last result.

    options       The pipeline's settings, as the library takes them.
    competitors   The paper's methods, as an optional part of the test.
    model_file    A saved model, as stages hand it to workers.
"""
