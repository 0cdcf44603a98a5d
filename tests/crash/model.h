/* What a small filesystem should hold, kept in plain arrays. Assigning one copies it. */
#pragma once

#include "tests/crash/inventory.h"

#define MODEL_NAMES 16
#define MODEL_OBJECTS 24
#define MODEL_SNAPSHOTS 3
#define MODEL_NAMED 2
#define MODEL_NAME_BYTES 8

/* The first three names and objects never move: a file that transactions share, two directories. */
#define MODEL_LEDGER 0
#define MODEL_FIXED 3
#define MODEL_NOTHING (-1)

/* Never changed once made. All of them are freed together. */
struct blob {
    struct blob *older;
    size_t size;
    uint64_t sum;
    uint8_t bytes[];
};

struct object {
    uint64_t ino;
    mode_t mode;
    unsigned links;
    const struct blob *contents; /* NULL if empty */
    uint64_t xattr;
};

/* Two models from model_keep(), of which only the names count; or NULLs. */
struct model_named {
    const struct model *settled, *head;
};

struct model {
    int name[MODEL_NAMES]; /* an index into `object`, or MODEL_NOTHING */
    struct object object[MODEL_OBJECTS];
    uint64_t snapshot[MODEL_SNAPSHOTS]; /* model_digest_of_names() when it was made, or 0 */
    struct model_named named[MODEL_NAMED];
};

struct model_place {
    uint64_t dir;
    char name[MODEL_NAME_BYTES];
};

/* Only its `name`. */
struct model_place model_name(unsigned name);
struct model_place model_place(const struct model *model, unsigned name);
void model_snapshot_name(unsigned index, char name[MODEL_NAME_BYTES]);
void model_named_name(unsigned index, char name[MODEL_NAME_BYTES]);

uint64_t model_digest_of_names(const struct model *model);

/* What inventory() should find. */
uint64_t model_digest(const struct model *model);

size_t model_size(const struct object *object);

/* Whether the name is that of a file which is too large to lie in the tree. */
bool model_has_pages(const struct model *model, unsigned name);

/* Sets the size to `new_size`, then stores `size` bytes at `offset`: zeros, if `bytes` is NULL. */
void model_edit(struct blob **blobs, struct object *object, size_t new_size, size_t offset,
                const void *bytes, size_t size);

/* A copy that lasts as long as the blobs. */
const struct model *model_keep(struct blob **blobs, const struct model *model);

void model_free_blobs(struct blob *blobs);
