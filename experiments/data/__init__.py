"""Image classification data. `sources.load` gives a `dataset.Dataset`, and `batches` feeds it."""
