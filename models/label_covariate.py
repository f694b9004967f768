"""A covariate of the label: each code has a level, such as a lab test's median, that its synonyms share."""

import pyro
import pyro.distributions as dist

import smile_pyro as smile
from smile_pyro.models import Latent, Observations


def level(data: Observations, latent: Latent) -> None:
    clusters = latent.centers.shape[-2]
    means = pyro.sample("means", dist.Normal(data.tensor(0.0), 3.0).expand([clusters]).to_event(1))
    with data.each_code():
        pyro.sample("level", dist.Normal(means[latent.labels], 0.3), obs=data.feature("level"))


model = smile.SmileModel(likelihoods={"level": level})

if __name__ == "__main__":
    # A study drawn from the variant. Narrow priors fix what matters: clusters that overlap, and clear
    # sources.
    size = {"num_codes": 150, "num_clusters": 10, "rank": 4, "width": 12, "num_sources": 1, "pair_share": 0}
    like = smile.simulate(**size, anchored_share=1).data
    like = like.replace(features=like.features.assign(level=0.0))
    fixed = {"concentration": 25.0, "noise/source1": 0.4, "loading_scale": 0.0}
    priors = {name: dist.Normal(value, 1e-3) for name, value in fixed.items()}
    data, truth = smile.simulate(model=model.replace(rank=4, priors=priors), like=like)

    training = data.replace(anchors=data.anchors[::2])
    result, without = (smile.fit(training, each.replace(rank=4)) for each in (model, smile.SmileModel()))
    for name, each in (("With the covariate", result), ("Without it", without)):
        mapped = each.mapping()["cluster"]
        print(f"{name}, {(mapped == truth.clusters[mapped.index]).mean():.0%} of the codes are mapped right")
