/* Decoding what is written to PACTFS_APPLY_FILE. Its bytes are untrusted. */
#pragma once

#include "fs/ops/batch.h"

struct batch_request {
    uint32_t count;
    bool recorded;
    size_t first; /* the offset of the first step */
};

/* Checks all the steps too. -EINVAL or -E2BIG. */
int batch_request_decode(const uint8_t *bytes, size_t size, struct batch_request *request);

/* Takes the step at `*offset`, and moves that on. The step points into the bytes. */
int batch_request_next(const uint8_t *bytes, size_t size, size_t *offset, struct batch_step *step);
