"""The `_target_` of `channel=file`. See `unfolded.link.files`."""

from unfolded.link.files.channels import FileChannels

__all__ = ["FileChannels"]
