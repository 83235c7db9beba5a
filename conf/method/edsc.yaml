name: edsc
