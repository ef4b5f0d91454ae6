/* The detector for any CPU. */
#include "state.h"

#ifndef UNFOLDED_NO_PORTABLE
#include "detector.h"

const instruction_set unfolded_portable = {"portable", LANES, factorize, detect, detect_batch};
#endif
