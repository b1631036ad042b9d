"""The boarding-school posterior, beside the same model written by hand in NumPyro and diffrax.

Each side runs four chains of 500 + 1,000 draws on all cores, in a new process. The figure is the
least bulk effective size of the three unknowns, by ArviZ, over the seconds of the whole call. A
first call includes compiling, with epiframe's cache empty; a rerun finds that cache; and a later
call has another seed. The peer is compiled once, and gets the better of forward and reverse mode,
a dense metric and a tolerance of 1e-6. Both must give the means that quadrature does.

Then epiframe's reverse mode, against its forward mode, on twenty regions with a rate each.
"""

import _processes

COMMON = """
import json, sys, time, warnings
import numpy as np
from scipy import stats
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
def measure(sample):
    found = []
    for seed in (0, 1):
        began = time.perf_counter()
        draws = sample(seed)
        found.append((time.perf_counter() - began, draws))
    warnings.simplefilter("ignore")
    import arviz
    for _, (beta, gamma, k) in found:
        assert np.allclose([beta.mean(), gamma.mean()], [1.7349, 0.5420], 0, 0.006)
    print(json.dumps([[t, min(float(arviz.ess(x)) for x in draws)] for t, draws in found]))
"""
OWN = """
import epiframe as ef
def sample(seed):
    found = ef.analyse(
        "posterior", ef.model("sir", N=763).with_initial(S=762, I=1), start=0, seed=seed,
        data={"time": np.arange(1, 15), "n": IN_BED}, observe={"n": "I"}, noise="negative_binomial",
        estimate={"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5)},
        dispersion=stats.invgamma(1, scale=5),
    )
    return [found[name].values for name in ("beta", "gamma", "dispersion")]
measure(sample)
"""
PEER = """
import numpyro
numpyro.set_host_device_count(4)
numpyro.enable_x64()
import diffrax, jax, jax.numpy as jnp, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median
forward = sys.argv[1] == "forward"
def rates(t, y, p):
    new = p[0] * y[0] * y[1] / 763
    return jnp.array([-new, new - p[1] * y[1]])
def model():
    beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
    k = numpyro.sample("k", dist.InverseGamma(1, 5))
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 14, 0.1, jnp.array([762.0, 1.0]), (beta, gamma),
        saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)), throw=False, max_steps=256,
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
    )
    numpyro.sample("n", dist.NegativeBinomial2(path.ys[:, 1].clip(1e-9), k), obs=IN_BED)
kernel = NUTS(
    model, dense_mass=True, forward_mode_differentiation=forward, init_strategy=init_to_median
)
def chain(key):
    run = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    run.run(key)
    return run.get_samples()
# Compiled once. In reverse mode, diffrax's checkpoints do not work across devices.
chains = jax.pmap(chain) if forward else jax.jit(jax.vmap(chain))
def sample(seed):
    found = chains(jax.random.split(jax.random.key(seed), 4))
    return [np.asarray(found[name]) for name in ("beta", "gamma", "k")]
measure(sample)
"""
REGIONS = """
import json, sys, time, warnings
import numpy as np, xarray as xr, epiframe as ef
generator = np.random.default_rng(0)
model = ef.Model(
    "regions", dict.fromkeys("SI", ef.State(dims="region")),
    {"beta": ef.Param(generator.uniform(0.35, 0.6, 20), dims="region")},
    flows=[
        ef.Flow("S", "I", "beta*S*(0.9*I + 0.1*sum(I)/20)/1e4", name="cases"),
        ef.Flow("I", None, "I/5"),
    ],
    coords={"region": range(20)}, initial={"S": 9990, "I": 10},
)
cases = ef.simulate(model, range(0, 64, 7)).cumulative_cases.diff("time")
data = xr.Dataset({"n": cases.copy(data=generator.poisson(cases))})
began = time.perf_counter()
found = ef.analyse(
    "posterior", model, data=data, observe={"n": "cases"}, estimate={"beta": (0.1, 1)}, start=0,
    noise="poisson", solver=None if sys.argv[1] == "reverse" else "tsit5",
)
assert found.gradient == sys.argv[1]
print(json.dumps([time.perf_counter() - began, float(found.ess.min())]))
"""

cache = _processes.new_cache()
(first, later), (rerun, _) = (_processes.run(COMMON + OWN, cache=cache)[1] for _ in range(2))
peers = {mode: _processes.run(COMMON + PEER, mode)[1] for mode in ("forward", "reverse")}
print("| call | epiframe | NumPyro | ratio | target |\n|---|---|---|---|---|")
for name, (a, m), k in (("first", first, 0), ("first of a rerun", rerun, 0), ("later", later, 1)):
    mode = max(peers, key=lambda mode: peers[mode][k][1] / peers[mode][k][0])
    b, n = peers[mode][k]
    ratio = m / a * b / n
    print(f"| {name} | {m:.0f} in {a:.3g} s | {n:.0f} in {b:.3g} s, {mode} | {ratio:.1f} | 5 |")
for mode in ("reverse", "forward"):
    seconds, size = _processes.run(REGIONS, mode)[1]
    print(f"Twenty regions in {mode} mode: {size:.0f} effective samples in {seconds:.1f} s.")
