# OAMP-Net2 of He, Wen, Jin and Li: the learned baseline.
_target_: unfolded.models.oampnet2.OAMPNet2
