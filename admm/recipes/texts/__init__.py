"""The formats of the texts, labels and pictures that users give. `documents` is the way in."""
