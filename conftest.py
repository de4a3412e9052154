import matplotlib
import numpy as np
import pyro
import pytest
import torch
from hypothesis import settings

import kinising_ppl as kp

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace, tmp_path):
    doctest_namespace.update(kp=kp, np=np, pyro=pyro, torch=torch, folder=tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
