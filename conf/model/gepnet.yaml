# GEPNet of Kosasih and others: EP with a graph network, and a learned baseline. Up to 64 users.
_target_: unfolded.networks.gepnet.GEPNet
hidden: [64, 32]  # the widths of the messages' MLP
damping: 0.9  # 0 to 0.99: the share of each part's Gaussian that a layer keeps
limit: 5.0  # 1 to 1e6: the most by which one logit of the output can trail another
