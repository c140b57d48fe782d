"""The paper's two networks."""

from experiments.models.chain import Chain, Conv, Dense, Pool, Relu


def lenet5(classes: int) -> Chain:
    features = (Conv("conv1", 20, 5), Relu(), Pool(), Conv("conv2", 50, 5), Relu(), Pool())
    return Chain((*features, Dense("fc1", 500), Relu(), Dense("fc2", classes)))


def lenet300(classes: int) -> Chain:
    return Chain((Dense("fc1", 300), Relu(), Dense("fc2", 100), Relu(), Dense("fc3", classes)))
