"""From PyTorch and back, against PyTorch itself."""

import copy
import warnings

import jax
import numpy as np
import optax
import pytest
import torch
import transformers
from torch import nn
from torch.nn.utils import parametrizations, prune

import admm
from admm.bridge import ConfigurationWarning

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(3, 5, 8)).astype("f")
SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 32,
    "initializer_range": 0.3,
}


class Block(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.style, self.mix, self.out = style, nn.Linear(8, 8), nn.Linear(8, 8)
        self.mlp = nn.Sequential(nn.Linear(8, 16), nn.Dropout(0.5), nn.GELU(), nn.Linear(16, 8))

    def forward(self, x):
        shapes = {"free": (-1, 2), "fixed": (4, 2), "fixed count": (4, -1), "slopes": (-1, 2)}
        heads = shapes[self.style]
        q = self.mix(x).view(*x.shape[:2], *heads).transpose(1, 2)
        scores = q @ q.transpose(2, 3)
        if self.style == "slopes":
            scores = scores * torch.arange(1, scores.shape[1] + 1, device=x.device)[:, None, None]
        return self.mlp(x + self.out((scores.softmax(-1) @ q).transpose(1, 2).flatten(2)))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def there_and_back(module, keep, *inputs, with_places=False, **keywords):
    """Returns the smaller module, once both directions have been checked."""
    apply, params = admm.from_torch(module, check=False)

    def call(params, inputs, keywords):
        return jax.tree.leaves(apply(params, *inputs, **keywords))[0]

    def assert_agrees(params, module):
        arguments, options = jax.tree.map(torch.from_numpy, (inputs, keywords))
        found = module.eval()(*arguments, **options)
        found = found if torch.is_tensor(found) else found.logits
        np.testing.assert_allclose(
            jax.jit(call)(params, inputs, keywords), found.detach(), atol=1e-4
        )

    assert_agrees(params, module)
    sparse = admm.project(params, keep, admm.trace(call, params, inputs, keywords))
    small_apply, small = admm.shrink(call, sparse, inputs, keywords, report=None)
    smaller = admm.to_torch(module, small, kept=small_apply.kept if with_places else None)
    assert_agrees(sparse, smaller)
    assert_agrees(params, module)
    return smaller


HALF = {"mix": admm.Heads(2), "mlp.0": admm.Channels(4)}


def test_a_module_that_takes_any_width_is_resized():
    smaller = there_and_back(Block("free"), HALF, X)
    assert (smaller.mix.out_features, smaller.out.in_features, smaller.mlp[3].in_features) == (
        4,
        4,
        4,
    )


@pytest.mark.parametrize("style", ["fixed", "fixed count"])
def test_a_width_that_the_code_fixes_stays_whole_and_is_named(style):
    with pytest.warns(UserWarning, match="fixes the width of mix.weight, out.weight"):
        smaller = there_and_back(Block(style), HALF, X)
    assert (smaller.mix.out_features, smaller.mlp[0].out_features) == (8, 4)


def test_rounding_in_float32_is_not_taken_for_a_fixed_width_or_a_place():
    """Each hidden channel has a twin that cancels nearly all of it."""
    module = nn.Sequential(nn.Linear(4, 512), nn.ReLU(), nn.Linear(512, 2, bias=False))
    rng = np.random.default_rng(0)
    reading = rng.normal(size=(2, 101))
    small = {
        "0.weight": np.tile(rng.normal(size=(101, 4)), (2, 1)),
        "0.bias": np.zeros(202),
        "2.weight": np.hstack([5001 * reading, -5000 * reading]),
    }
    small = {name: weight.astype("f") for name, weight in small.items()}
    with warnings.catch_warnings(action="error"):
        smaller = admm.to_torch(module, small, rng.normal(size=(8, 4)).astype("f"))
    assert smaller[0].out_features == 202 and smaller[0].weight.dtype == torch.float32


def test_heads_that_differ_by_their_places_are_refused():
    with pytest.raises(ValueError, match="by their places"):
        there_and_back(Block("slopes"), HALF, X)


def test_heads_that_differ_by_their_places_keep_them_if_they_are_given():
    module = Block("slopes")
    module.mix.weight.data[:2] *= 0.01
    module.out.weight.data[:, :2] *= 0.01
    with pytest.warns(UserWarning, match="fixes the width of mix.weight"):
        smaller = there_and_back(module, HALF, X, with_places=True)
    assert not smaller.mix.weight[:2].any() and smaller.mlp[0].out_features == 4


def test_convolutions_know_their_new_groups():
    layers = [
        nn.Conv1d(5, 8, 1),
        nn.BatchNorm1d(8),
        nn.ReLU(),
        nn.Conv1d(8, 8, 3, groups=8),
        nn.Conv1d(8, 2, 1),
    ]
    smaller = there_and_back(nn.Sequential(*layers), admm.Structured(0.5, 1), X)
    assert (smaller[1].num_features, smaller[3].groups, smaller[3].in_channels) == (4, 4, 4)


@pytest.mark.filterwarnings("error:The module's code")
def test_group_norm_loses_whole_groups():
    layers = nn.Conv1d(5, 8, 1), nn.GroupNorm(4, 8), nn.ReLU(), nn.Conv1d(8, 2, 1)
    smaller = there_and_back(nn.Sequential(*layers), admm.Structured(0.5, 1), X)
    assert (smaller[1].num_groups, smaller[1].num_channels) == (2, 4)


@pytest.mark.filterwarnings("error:The module's code", "ignore:The configuration of")
@pytest.mark.parametrize(
    "build",
    [
        lambda: transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=9, **SIZES)),
        lambda: transformers.Qwen3ForCausalLM(
            transformers.Qwen3Config(vocab_size=9, num_key_value_heads=2, head_dim=4, **SIZES)
        ),
        lambda: transformers.ViTForImageClassification(
            transformers.ViTConfig(image_size=4, patch_size=2, **SIZES)
        ),
    ],
    ids=["gpt2", "qwen3", "vit"],
)
def test_transformers_lose_heads(build):
    module, inputs = build(), {"input_ids": np.arange(10).reshape(2, 5) % 9}
    inputs = (
        {"pixel_values": X.ravel()[:96].reshape(2, 3, 4, 4)}
        if "vit" in module.config.model_type
        else inputs
    )
    assert (
        there_and_back(module, admm.Heads(2), **inputs).num_parameters() < module.num_parameters()
    )


def test_tied_weights_stay_tied_and_gradients_match():
    module = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(8, 8)).train()
    module[3].weight = module[0].weight
    apply, params = admm.from_torch(module)
    assert set(module.state_dict()) - set(params) == {"3.weight", "1.num_batches_tracked"}
    gradient = jax.grad(lambda p: apply(p, X).sum())(params)["0.weight"]
    assert module.training
    module.eval()(torch.from_numpy(X)).sum().backward()
    np.testing.assert_allclose(gradient, module[0].weight.grad, atol=1e-4)
    copied = admm.to_torch(module, params)
    assert copied[3].weight is copied[0].weight is not module[0].weight


class WithBuffers(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))
        self.register_buffer("offset", torch.randn(8))
        self[1].running_mean.normal_()
        self[1].bias.data.normal_()  # `distill` keeps zeros at zero.

    def forward(self, x):
        return super().forward(x + self.offset)


BUFFERS = {"offset", "1.running_mean", "1.running_var"}


def test_the_gradient_is_pytorchs_and_so_is_zero_for_buffers():
    module = WithBuffers().eval()
    apply, params = admm.from_torch(module)
    gradient = jax.jit(jax.grad(lambda p: apply(p, X[0]).sum()))(params)
    module(torch.from_numpy(X[0])).sum().backward()
    for name, parameter in module.named_parameters():
        np.testing.assert_allclose(gradient.pop(name), parameter.grad, atol=1e-5)
    assert gradient.keys() == BUFFERS and not any(x.any() for x in gradient.values())


DECAYING = optax.adamw(1e-2, weight_decay=0.1)


def trained(tx, apply, params):
    @jax.jit
    def step(params, state):
        updates, state = tx.update(jax.grad(lambda p: apply(p, X[0]).sum())(params), state, params)
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for _ in range(40):
        params, state = step(params, state)
    return params


@pytest.mark.parametrize("way", ["prune", "gradual", "quantize", "distill"])
def test_buffers_do_not_learn_or_decay_also_after_shrinking(way):
    apply, params = admm.from_torch(WithBuffers(), check=False)
    sparse = admm.project(params, admm.Structured(0.5), admm.trace(apply, params, X[0]))
    apply, before = admm.shrink(apply, sparse, X[0], report=None)
    if way == "distill":
        options = {"optimizer": DECAYING, "report": None}
        after = admm.distill(apply, before, list(X), lambda x: x[:, :2], 40, **options)
    elif way == "quantize":
        after = trained(admm.quantize(DECAYING, 4, 40), apply, before)
    else:
        after = trained(getattr(admm, way)(DECAYING, 0.5, total_steps=40), apply, before)
    assert {name for name in before if np.array_equal(before[name], after[name])} == BUFFERS


def test_mistakes_are_named():
    module = Block("free")
    params = admm.from_torch(module)[1]
    with pytest.raises(ValueError, match="differs in extra"):
        admm.to_torch(module, params | {"extra": X})
    narrow = params | {"mix.bias": params["mix.bias"][:3]}
    with pytest.warns(UserWarning, match="not checked"):
        admm.to_torch(module, narrow)
    with pytest.raises(ValueError, match="less whole channels"):
        admm.to_torch(module, narrow, X)
    with pytest.raises(ValueError, match="mix.bias holds NaN"):
        admm.to_torch(module, params | {"mix.bias": params["mix.bias"] * np.nan})


def shrunk(module, keep, x):
    apply, params = admm.from_torch(module, check=False)
    sparse = admm.project(params, keep, admm.trace(apply, params, x))
    return admm.shrink(apply, sparse, x, report=None)[1]


class Guarded(nn.Sequential):
    """Its tail runs only in PyTorch, as a kernel for one device would."""

    def forward(self, x):
        y = super().forward(x)
        return self.tail(y) if type(y) is torch.Tensor else y


def raises(y):
    raise IndexError("no such token")


@pytest.mark.parametrize(
    ("tail", "message"), [(raises, "fails on the inputs.*no such token"), (torch.log, "hold NaN")]
)
def test_other_causes_are_not_taken_for_places(tail, message):
    module = Guarded(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 4))
    module.tail = tail
    with pytest.raises(ValueError, match=message):
        admm.to_torch(module, shrunk(module, {"0.weight": admm.Channels(4)}, X), X)


def test_the_check_runs_without_tf32_and_restores_the_switches():
    def switches():
        return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()

    seen = []
    module = Guarded(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 4))
    module.tail = lambda y: seen.append(switches()) or y
    small = shrunk(module, {"0.weight": admm.Channels(4)}, X)
    torch.set_float32_matmul_precision("high")
    try:
        admm.to_torch(module, small, X)
        assert set(seen) == {(False, "highest")} and switches() == (True, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


COMPUTED_WEIGHTS = {
    "weight_norm": parametrizations.weight_norm,
    "weight_norm as a hook": nn.utils.weight_norm,
    "spectral_norm": parametrizations.spectral_norm,
    "spectral_norm as a hook": nn.utils.spectral_norm,
    "prune": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", COMPUTED_WEIGHTS)
def test_weights_that_are_computed_go_both_ways(kind):
    module = nn.Sequential(COMPUTED_WEIGHTS[kind](nn.Linear(8, 6)), nn.ReLU(), nn.Linear(6, 2))
    module(torch.from_numpy(X))  # A hook now leaves a weight with a gradient behind.
    before = copy.deepcopy(module.state_dict())
    apply, params = admm.from_torch(module, check=False)
    changed = {name: weight + 0.1 * np.sign(weight) for name, weight in params.items()}
    back = admm.to_torch(module, changed)
    weight = back[0].weight.detach().clone()
    found = back(torch.from_numpy(X)).detach()
    np.testing.assert_allclose(jax.jit(apply)(changed, X), found, rtol=1e-4, atol=1e-5)
    assert torch.equal(weight, back[0].weight)
    torch.testing.assert_close(module.state_dict(), before)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["weight_norm", "weight_norm as a hook"])
def test_a_normalised_layer_loses_channels_without_nan(kind):
    module = nn.Sequential(COMPUTED_WEIGHTS[kind](nn.Linear(8, 6)), nn.ReLU(), nn.Linear(6, 2))
    apply, params = admm.from_torch(module, check=False)
    [direction] = [name for name, weight in params.items() if weight.shape == (6, 8)]
    params[direction][::2] = params["2.weight"][:, ::2] = 0
    expected = jax.jit(apply)(params, X)
    assert np.isfinite(expected).all()
    for weights, width in [(params, 6), (admm.shrink(apply, params, X, report=None)[1], 3)]:
        back = admm.to_torch(module, weights, X)
        assert back[0].out_features == width
        np.testing.assert_allclose(back(torch.from_numpy(X)).detach(), expected, atol=1e-5)


class WithAuxiliaryHead(nn.Module):
    def __init__(self, auxiliary):
        super().__init__()
        self.body, self.head, self.auxiliary = nn.Conv1d(5, 8, 1), nn.Conv1d(8, 2, 1), auxiliary

    def forward(self, x):
        hidden = self.body(x).relu()
        return (self.head(hidden), self.auxiliary(hidden)) if self.training else self.head(hidden)


def test_a_head_that_only_training_uses_is_resized_and_the_module_trains():
    module = WithAuxiliaryHead(
        nn.Sequential(nn.BatchNorm1d(8), nn.Conv1d(8, 3, 1), nn.Linear(8, 2))
    )
    with pytest.warns(UserWarning, match="Only training uses auxiliary.0, auxiliary.1, whose"):
        smaller = there_and_back(module, {"body": admm.Channels(4)}, X)
    assert smaller.auxiliary[1].in_channels == 4
    assert torch.equal(smaller.auxiliary[2].weight, module.auxiliary[2].weight)
    sum(y.square().sum() for y in smaller.train()(torch.from_numpy(X))).backward()
    assert all(weight.grad.any() for weight in smaller.parameters())


def test_a_head_that_cannot_be_resized_is_named():
    module = WithAuxiliaryHead(nn.ConvTranspose1d(8, 3, 1))
    with pytest.warns(UserWarning, match="fails in training mode.*does not use auxiliary"):
        there_and_back(module, {"body": admm.Channels(4)}, X)


IDS = np.arange(10).reshape(2, 5) % 9
TWO_LAYERS = SIZES | {"vocab_size": 9, "num_hidden_layers": 2}


@pytest.mark.parametrize(
    ("name", "options", "keep"),
    [
        ("Bert", {}, {"*.intermediate.dense.weight": admm.Channels(12)}),
        ("GPT2", {}, {"*.c_fc.weight": admm.Channels(12)}),
        (
            "Qwen2",
            {"num_key_value_heads": 4},
            {"*.up_proj.weight": admm.Channels(8), "*.q_proj.weight": admm.Heads(2)},
        ),
    ],
)
def test_a_saved_transformer_loads_again(name, options, keep, tmp_path):
    config = getattr(transformers, f"{name}Config")(**TWO_LAYERS, **options)
    module, before = transformers.AutoModel.from_config(config), config.to_dict()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        smaller = admm.to_torch(module, shrunk(module, keep, IDS), IDS)
    smaller.save_pretrained(tmp_path)
    loaded, ids = transformers.AutoModel.from_pretrained(tmp_path), torch.from_numpy(IDS)
    assert loaded.num_parameters() < module.num_parameters() and module.config.to_dict() == before
    torch.testing.assert_close(loaded(ids)[0], smaller(ids)[0])
    smaller.train()(ids)[0].sum().backward()


@pytest.mark.parametrize(
    "keep",
    [{"*.0.intermediate.dense.weight": admm.Channels(12)}, {"*.query.weight": admm.Heads(2)}],
    ids=["layers differ", "heads of BERT"],
)
def test_widths_that_no_configuration_expresses_come_with_a_way_to_save_them(keep, tmp_path):
    module = transformers.BertModel(transformers.BertConfig(**TWO_LAYERS))
    small = shrunk(module, keep, IDS)
    admm.save(tmp_path / "small.npz", small)
    with pytest.warns(ConfigurationWarning, match="The configuration of BertModel.*admm.save"):
        smaller = admm.to_torch(module, admm.load(tmp_path / "small.npz"), IDS)
    assert smaller.config.to_dict() == module.config.to_dict()
    assert all(weight.shape == small[name].shape for name, weight in smaller.named_parameters())
