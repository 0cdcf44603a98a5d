/* Reading backup streams, and holding them to their order: a full one, then each that follows. */
#pragma once

#include "fs/transfer/frame.h"

/* All zeros to begin with. Each failure sets `problem`, to follow the name of the input. */
struct chain {
    struct stream_header header; /* of the stream in hand */
    uint64_t streams;            /* begun so far */
    bool continues;              /* an image, so the first is incremental too */
    int fd;
    uint64_t offset; /* in the input */
    uint64_t sum;
    struct reader deltas; /* what is left of the frame */
    uint8_t frame[FRAME_BYTES_MAX];
};

/* Goes on to another input, which holds one stream or several in a row. */
void chain_attach(struct chain *chain, int fd);

/* Both give 1, or 0 at the end: of the input, and of the stream. */
int chain_next_stream(struct chain *chain, struct problem *problem);
int chain_next_delta(struct chain *chain, struct delta *delta, struct problem *problem);

/* Reads the rest of the input only to check it. */
int chain_verify(struct chain *chain, struct problem *problem);
