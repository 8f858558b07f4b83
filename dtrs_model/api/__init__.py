"""All that `dtrs_pipeline` may use of the library, beside what `dtrs_model` itself exports.

The two are released together, so these names may change. Users' programs should not import them.
"""
