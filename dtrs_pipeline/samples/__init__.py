"""Data to try the pipeline on. Start with `market`, or with `cli.demo`, which uses them all.

market             A synthetic retail market, simulated week by week.
iri_files          That market, written in the layout of IRI's extracts.
names              Names for its products.
complete_journey   Real grocery sales, from an optional package.
"""
