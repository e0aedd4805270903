"""Open the pickles of earlier releases.

A pickle names each class by the module that held it. Those modules that have moved stay importable.
"""

import sys

from jaxsample.concave import hull, tangents
from jaxsample.moves import driver, walk
from jaxsample.quantiles import table
from jaxsample.trials import pieces, proposal, weights

_FORMAT_1 = {
    "jaxsample.chains.driver": driver,
    "jaxsample.chains.walk": walk,
    "jaxsample.core.proposal": proposal,
    "jaxsample.core.weights": weights,
    "jaxsample.envelope.hull": hull,
    "jaxsample.envelope.pieces": pieces,
    "jaxsample.envelope.quantiles": table,
    "jaxsample.envelope.tangents": tangents,
}
sys.modules.update(_FORMAT_1)
