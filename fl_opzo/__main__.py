from fl_opzo.cli.main import main

raise SystemExit(main())
