"""The ClientApp. A deployed node serves the `data` or `problem` of its node config, and a simulated one its share.

To serve losses of your own, pass a loader, as in `own_loader.py`.
"""

from fl_opzo.flower import client_app

app = client_app()
