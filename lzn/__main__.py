from lzn.cli.main import main

raise SystemExit(main())
