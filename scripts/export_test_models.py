"""Makes the small models in tools/tests/models, each as its framework's exporter writes it by default.

Beside NAME.onnx stand three samples in NAME.inputs.npz, and ONNX Runtime's results in NAME.outputs.npz.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime

FOLDER = Path(__file__).parent.parent / "tools/tests/models"
Exported = Iterator[tuple[str, onnx.ModelProto, list[np.ndarray]]]


def samples(*shape: int) -> np.ndarray:
    return np.random.default_rng(sum(shape)).uniform(-1, 1, (3, *shape)).astype("float32")


def pytorch() -> Exported:
    import torch
    from torch import nn
    from torch.nn import functional

    class Residual(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.stem = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1, padding_mode="reflect"), nn.BatchNorm2d(4))
            self.branch = nn.Conv2d(4, 4, 3, padding=2, groups=2, dilation=2)
            self.head = nn.Sequential(nn.Dropout(), nn.Linear(36, 5), nn.BatchNorm1d(5), nn.SiLU(), nn.Linear(5, 3))

        def forward(self, x: torch.Tensor) -> torch.Tensor:
            x = self.stem(x)
            x = 0.2 * x**2 + 0.5 * x
            x = functional.avg_pool2d(x + self.branch(x), 3, 2, ceil_mode=True)
            return self.head(x.view(x.size(0), -1)).softmax(1)

    class Decoder(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.up, self.mix = nn.ConvTranspose2d(2, 8, 3, 2, 1, 1), nn.Linear(3, 2)

        def forward(self, image: torch.Tensor, code: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            left, right = self.up(image).chunk(2, 1)
            x = functional.pixel_shuffle(left * right, 2)[:, :, 1::2, :-2]
            x = functional.pad(functional.interpolate(x, scale_factor=1.5), (1, 0, 2, 1), value=0.5)
            gate = functional.gelu(self.mix(code))[..., None, None]
            x = torch.cat([x.expand(-1, 2, -1, -1) * gate, x / 3], 1).permute(0, 2, 3, 1)
            return x, functional.adaptive_avg_pool2d(x, 1).squeeze(-1).squeeze(-1)

    torch.manual_seed(0)
    networks: dict[str, tuple[torch.nn.Module, list[np.ndarray]]]
    networks = {"residual": (Residual(), [samples(2, 6, 7)]), "decoder": (Decoder(), [samples(2, 2, 3), samples(3)])}
    for name, (network, inputs) in networks.items():
        example = tuple(map(torch.from_numpy, inputs))
        network(*example)  # Moves the running statistics off their defaults.
        names = [f"input{at}" for at in range(len(inputs))]
        path = FOLDER / f"torchscript-{name}.onnx"
        axes = {name: {0: "batch"} for name in names}
        torch.onnx.export(network.eval(), example, path, dynamo=False, input_names=names, dynamic_axes=axes)
        yield path.stem, onnx.load(path), inputs
        path, shapes = FOLDER / f"dynamo-{name}.onnx", [{0: "batch"} for _ in inputs]
        torch.onnx.export(network, example, path, dynamo=True, dynamic_shapes=shapes, verbose=False)
        yield path.stem, onnx.load(path, load_external_data=False), inputs


def pytorch_sequences() -> Exported:
    """Transformer layers and recurrent layers over embedded tokens, at sizes that are no power of two."""
    import torch
    from torch import nn

    class Encoder(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.embedding, self.head = nn.Embedding(7, 6), nn.Linear(6, 3)
            self.first, self.second = (
                nn.TransformerEncoderLayer(6, 2, 5, batch_first=True, norm_first=first) for first in (True, False)
            )

        def forward(self, tokens: torch.Tensor) -> torch.Tensor:
            mask = torch.full((5, 5), -torch.inf).triu(1)
            return self.head(self.second(self.first(self.embedding(tokens), mask)))

    class Recurrent(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.embedding, self.head = nn.Embedding(7, 3), nn.Linear(5, 3)
            self.lstm = nn.LSTM(3, 3, bidirectional=True, batch_first=True)
            self.gru = nn.GRU(6, 5, batch_first=True)

        def forward(self, tokens: torch.Tensor) -> torch.Tensor:
            states = self.gru(self.lstm(self.embedding(tokens))[0])[0]
            return nn.functional.normalize(self.head(states[:, -1]))

    torch.manual_seed(0)
    tokens = np.random.default_rng(0).integers(0, 7, (3, 5))
    for name, network in ("encoder", Encoder()), ("recurrent", Recurrent()):
        for exporter in "torchscript", "dynamo":
            path, is_dynamo = FOLDER / f"{exporter}-{name}.onnx", exporter == "dynamo"
            example = (torch.from_numpy(tokens),)
            torch.onnx.export(network.eval(), example, path, dynamo=is_dynamo, external_data=False, verbose=False)
            yield path.stem, onnx.load(path), [tokens]


def tensorflow() -> Exported:
    import keras
    import tensorflow as tf
    import tf2onnx
    from keras import layers

    keras.utils.set_random_seed(0)
    networks = {
        "cnn": [
            keras.Input((7, 6, 2)),
            layers.Rescaling(0.5, 0.1),
            layers.Conv2D(4, 3, 2, "same"),
            layers.BatchNormalization(moving_mean_initializer="uniform", gamma_initializer="he_uniform"),
            layers.Lambda(tf.square),
            layers.UpSampling2D(),
            layers.SeparableConv2D(3, 2, activation="swish"),
            layers.AveragePooling2D(2, padding="same"),
            layers.Flatten(),
            layers.Dense(4, "softmax"),
        ],
        "sequence": [
            keras.Input((8, 3)),
            layers.Conv1D(4, 3, padding="causal", dilation_rate=2, activation="tanh"),
            layers.Cropping1D((1, 0)),
            layers.Dense(3, bias_initializer="uniform"),
            layers.GlobalAveragePooling1D(),
            layers.Dropout(0.5),
            layers.Dense(1, "sigmoid"),
        ],
    }
    for name, stack in networks.items():
        network = keras.Sequential(stack)
        signature = [tf.TensorSpec(network.input_shape, tf.float32, "x")]
        model, _ = tf2onnx.convert.from_function(tf.function(network), signature)
        yield f"tf2onnx-{name}", model, [samples(*network.input_shape[1:])]


def scikit_learn() -> Exported:
    from skl2onnx import to_onnx
    from sklearn.datasets import load_iris
    from sklearn.decomposition import PCA
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.neural_network import MLPClassifier, MLPRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

    iris = load_iris()
    x, y = iris.data.astype("float32"), iris.target
    small = {"hidden_layer_sizes": 6, "random_state": 0, "learning_rate_init": 0.01}
    estimators = {
        "logistic": ([StandardScaler(), LogisticRegression()], 10 * y - 3),
        "logistic-binary": ([StandardScaler(), LogisticRegression()], y // 2),
        "logistic-names": ([MinMaxScaler(), LogisticRegression()], iris.target_names[y]),
        "mlp": ([StandardScaler(), MLPClassifier(**small)], y),
        "mlp-binary": ([StandardScaler(), MLPClassifier(activation="tanh", **small)], y // 2 * 2 - 1),
        "mlp-regressor": ([StandardScaler(), MLPRegressor(activation="logistic", **small)], y),
        "ridge": ([PCA(3), PolynomialFeatures(), Ridge()], np.stack([y, x[:, 0]], 1)),
    }
    for name, (steps, target) in estimators.items():
        yield f"skl2onnx-{name}", to_onnx(make_pipeline(*steps).fit(x, target), x[:1]), [x[[7, 77, 120]]]


def scikit_learn_tables() -> Exported:
    """Classifiers whose last steps are spelled out, and a pipeline with a column of categories."""
    from skl2onnx import to_onnx
    from sklearn.compose import make_column_transformer
    from sklearn.datasets import load_iris
    from sklearn.linear_model import LogisticRegression, SGDClassifier
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler
    from sklearn.svm import SVC

    iris = load_iris()
    x, y = iris.data.astype("float32"), iris.target
    coded = np.column_stack([x[:, :2], x[:, 2].round()])
    columns = make_column_transformer((OneHotEncoder(), [2]), (StandardScaler(), [0, 1]))
    estimators = {
        "float64": (LogisticRegression(), iris.data, y // 2),
        "one-vs-rest": (OneVsRestClassifier(LogisticRegression()), x, y),
        "sgd": (make_pipeline(StandardScaler(), SGDClassifier("log_loss", random_state=0)), x, y),
        "svc": (SVC(kernel="linear"), x, 2 * y + 1),
        "categories": (make_pipeline(columns, LogisticRegression()), coded, y),
    }
    for name, (estimator, rows, target) in estimators.items():
        # ONNX Runtime has no map of float64.
        options = {"zipmap": False} if rows.dtype == np.float64 else None
        yield f"skl2onnx-{name}", to_onnx(estimator.fit(rows, target), rows[:1], options=options), [rows[[7, 77, 120]]]


def as_array(value: Any, classes: list[str]) -> np.ndarray:
    """As chet-run gives it: maps from class to probability as rows, and names of classes as their indices."""
    if isinstance(value, list):
        return np.array([[row[key] for key in sorted(row)] for row in value])
    return np.array([classes.index(name) for name in value]) if value.dtype == object else value


def main() -> None:
    frameworks = {"pytorch": pytorch, "tensorflow": tensorflow, "scikit-learn": scikit_learn}
    frameworks |= {"pytorch-sequences": pytorch_sequences, "scikit-learn-tables": scikit_learn_tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("framework", choices=frameworks)
    FOLDER.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name, model, arrays in frameworks[parser.parse_args().framework]():
        for node in model.graph.node:  # Stack traces would record the paths of the exporting machine.
            node.ClearField("metadata_props")
            node.ClearField("doc_string")
        (FOLDER / f"{name}.onnx").write_bytes(model.SerializeToString())
        session = onnxruntime.InferenceSession(FOLDER / f"{name}.onnx")
        inputs = {x.name: array for x, array in zip(session.get_inputs(), arrays, strict=True)}
        results = session.run(None, inputs)
        classes = sorted(results[-1][0]) if isinstance(results[-1], list) else []
        outputs = {y.name: as_array(value, classes) for y, value in zip(session.get_outputs(), results, strict=True)}
        np.savez(FOLDER / f"{name}.inputs.npz", allow_pickle=False, **inputs)
        np.savez(FOLDER / f"{name}.outputs.npz", allow_pickle=False, **outputs)
        print(name, sorted({node.op_type for node in model.graph.node}))


if __name__ == "__main__":
    main()
