"""`Dataset` and its checks, vocabularies, embedders, the simulator and the example study."""
