"""Private: the methods, which couple the clients on the server, and the training that joins one to a solver."""

from fl_opzo.methods.baselines import Ditto, FedAvg, FedZo, MirrorDescent
from fl_opzo.methods.newton import Newton
from fl_opzo.methods.outer import Admm, Method, Opzosa
from fl_opzo.methods.proximal import Proximal
from fl_opzo.records import Kinds

METHODS = Kinds[Method](Opzosa, Admm, MirrorDescent, FedZo, FedAvg, Ditto, Proximal, Newton)
