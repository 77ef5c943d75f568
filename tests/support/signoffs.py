"""The limits on a plant whose model is given."""

from dataclasses import replace

import numpy as np

from gateway.tuning.aim import MOST_LOSS, Aim
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from gateway.tuning.signoff import Signoff
from tests.support.plants import lag, scaled_box

HOLD = 200.0


def pressure(gain=1.2):
    return Model.of([[lag(gain, [40, 5], delay=4)]])


def pi(kp, ki, **others):
    return Settings.of([kp], [ki], 1.0, **others)


def signoff_of(running, estimate=None, noise=0.01, **aim):
    """Further keywords replace fields of the default aim."""
    usual = Aim("balanced", True, MOST_LOSS, (None,), np.ones(1), np.zeros(1), np.array([100.0]))
    estimate = estimate or Estimate(pressure())
    return Signoff(estimate, replace(usual, **aim), running, scaled_box(running, 30), HOLD, np.array([noise]))
