"""The texts, labels and images that users give, and public texts. `documents` is the way in."""
