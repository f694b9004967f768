"""What each process of tests/test_distributed.py runs. It leaves its results in the folder it is given."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import pyro

import smile_pyro as smile
from smile_pyro import distributed
from smile_pyro.results.checkpoint import Checkpoint

# Long runs of L-BFGS magnify the rounding of sums taken in another order. A loose tolerance cuts them short.
OPTIONS = {"dtype": "float64", "progress": False, "max_rounds": 2, "tolerance": 0.05}


def study() -> smile.Dataset:
    """Three partly overlapping sources. One code alone is in the second and third but not in the first."""
    data = smile.simulate(
        num_codes=150,
        num_clusters=10,
        rank=4,
        width=8,
        num_similar=500,
        num_related=500,
        anchored_share=0.8,
        withheld_share=0.2,
    ).data
    first = next(iter(data.sources))
    return data.replace(sources=data.sources | {first: data.sources[first].drop(data.codes[60])})


def cases() -> dict[str, tuple[smile.Dataset, smile.SmileModel, str]]:
    data = study()
    chain = {name: table.iloc[:100] for name, table in data.sources.items()}  # no source holds every code
    return {
        "default": (
            data,
            smile.SmileModel(learn_loadings=False, calibration=True),
            "meanfield",
        ),
        "paper": (data.replace(sources=chain), smile.SmileModel.paper(4, 10), "map"),
    }


def own_share(data: smile.Dataset, process: int) -> smile.Dataset:
    """Uneven shares, in which the first process has the positive related pairs and no others."""
    own = data.codes[::3] if process else data.codes.difference(data.codes[::3])
    return distributed.share(
        {name: table[table.index.isin(own)] for name, table in data.sources.items()},
        features=data.features,
        anchors=data.anchors,
        similar=data.similar.iloc[:100] if process else data.similar.iloc[100:],
        related=data.related[data.related["label"] != process],
    )


def penalised(data, latent):
    smile.Related(scale=0.0)(data, latent)
    pyro.factor("penalty", -latent.embeddings.mean(0).square().sum())


def main(folder: Path, process: int) -> None:
    data, model, guide = cases()["default"]
    distributed.fit(own_share(data, process), model, guide=guide, **OPTIONS).save(
        folder / f"default-{process}"
    )

    if process:  # its file stays at the start, as after a kill between the two processes' writes
        keep = Checkpoint.keep
        Checkpoint.keep = lambda self, estimate: None if estimate.history else keep(self, estimate)
    data, model, _ = cases()["paper"]
    for name in ("paper", "resumed"):
        distributed.fit(data, model, checkpoint=folder / "state", **OPTIONS).save(
            folder / f"{name}-{process}"
        )

    mistakes = {
        "seed": lambda: distributed.fit(data, seed=process),
        "anchors": lambda: distributed.fit(data.replace(anchors=data.anchors.iloc[process:])),
        "overlap": lambda: distributed.share(data.sources),
        "empty": lambda: distributed.fit(data.replace(similar=data.similar.iloc[:1])),
        "positive": lambda: distributed.fit(data.replace(similar=data.similar[["code1", "code2"]])),
        "factor": lambda: distributed.fit(data, model.replace(related=penalised)),
        "alone": lambda: smile.fit(distributed.split(data)),
    }
    messages = {}
    for name, mistake in mistakes.items():
        try:
            mistake()
        except smile.InputError as error:
            messages[name] = str(error)
    (folder / f"messages-{process}").write_text(json.dumps(messages))

    def dying(data, latent):
        if process and latent.embeddings.requires_grad:
            os.kill(os.getpid(), signal.SIGKILL)
        smile.Related(scale=0.0)(data, latent)

    distributed.fit(data, model.replace(related=dying), **OPTIONS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with distributed.connect(timeout=600) as number:
        main(Path(sys.argv[1]), number)
