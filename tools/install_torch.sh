#!/bin/sh
# Installs PyTorch with the pip that is given as the argument, in the smallest build that suits.
#
# PyPI's build for Linux brings several GB of CUDA, so a machine without an NVIDIA GPU gets
# PyTorch's own CPU build. If pip has been configured with a package source, no other is tried,
# unless TORCH_INDEX names one. mpirecon works without PyTorch, so a failure is only reported.
pip=$1
if [ -z "$TORCH_INDEX" ] && [ "$(uname)" = Linux ] && ! command -v nvidia-smi > /dev/null \
    && ! "$pip" config list | grep -qE 'index-url|find-links|no-index'; then
    TORCH_INDEX=https://download.pytorch.org/whl/cpu
fi
for wanted in 'torch==2.13.0' 'torch>=2.6,<3'; do
    "$pip" install --quiet --no-compile --only-binary torch \
        ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "$wanted" && exit 0
done
echo "PyTorch could not be installed. Only DRUNet, CUDA and the torch operator need it." >&2
[ -z "$MPIRECON_NEED_TORCH" ]
