"""The ServerApp: run config → the OPZOSA Strategy → a run folder."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_opzo.runs.app import serve

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    serve(grid, context.run_config)
