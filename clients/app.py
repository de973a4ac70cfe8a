"""The ClientApp. A deployed node serves the `data` or `problem` of its node config, a simulated one its share of the run's.

To serve losses of your own, pass a loader, as in `own_loader.py`.
"""

from fl_opzo.flower import client_app

app = client_app()
