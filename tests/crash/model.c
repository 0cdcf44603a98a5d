#include "tests/crash/model.h"

#include <stdio.h>

#include "tests/crash/sim_device.h"

struct model_place model_name(unsigned name)
{
    return (struct model_place){.name = {(char)('a' + name)}};
}

struct model_place model_place(const struct model *model, unsigned name)
{
    unsigned dir = name < MODEL_FIXED ? 0 : name % MODEL_FIXED;
    struct model_place place = model_name(name);
    place.dir = dir ? model->object[dir].ino : ROOT_INO;
    return place;
}

void model_snapshot_name(unsigned index, char name[MODEL_NAME_BYTES])
{
    snprintf(name, MODEL_NAME_BYTES, "snap%c", (char)('0' + index));
}

void model_named_name(unsigned index, char name[MODEL_NAME_BYTES])
{
    snprintf(name, MODEL_NAME_BYTES, "named%c", (char)('0' + index));
}

size_t model_size(const struct object *object)
{
    return object->contents ? object->contents->size : 0;
}

bool model_has_pages(const struct model *model, unsigned name)
{
    int index = model->name[name];
    return index != MODEL_NOTHING && model_size(&model->object[index]) > PAGE_BYTES;
}

uint64_t model_digest_of_names(const struct model *model)
{
    uint64_t digest = 0;
    for (unsigned i = 0; i < MODEL_NAMES; i++) {
        if (model->name[i] == MODEL_NOTHING)
            continue;
        const struct object *object = &model->object[model->name[i]];
        struct model_place place = model_place(model, i);
        struct facts facts = {
            .dir = place.dir,
            .ino = object->ino,
            .mode = object->mode,
            .links = S_ISDIR(object->mode) ? 0 : object->links,
            .size = model_size(object),
            .contents = object->contents ? object->contents->sum : 0,
            .xattr = object->xattr,
        };
        digest += inventory_name(place.name, &facts);
    }
    return digest;
}

uint64_t model_digest(const struct model *model)
{
    uint64_t digest = model_digest_of_names(model);
    for (unsigned i = 0; i < MODEL_SNAPSHOTS; i++) {
        char name[MODEL_NAME_BYTES];
        model_snapshot_name(i, name);
        digest += model->snapshot[i] ? inventory_snapshot(name, model->snapshot[i]) : 0;
    }
    for (unsigned i = 0; i < MODEL_NAMED; i++) {
        const struct model_named *named = &model->named[i];
        char name[MODEL_NAME_BYTES];
        model_named_name(i, name);
        if (named->head)
            digest += inventory_named(name, model_digest_of_names(named->settled),
                                      model_digest_of_names(named->head));
    }
    return digest;
}

void model_edit(struct blob **blobs, struct object *object, size_t new_size, size_t offset,
                const void *bytes, size_t size)
{
    assert(offset + size <= new_size);
    struct blob *blob = sim_allocate(sizeof(*blob) + new_size);
    size_t kept = MIN(model_size(object), new_size);
    if (kept)
        memcpy(blob->bytes, object->contents->bytes, kept);
    memset(blob->bytes + kept, 0, new_size - kept);
    if (bytes)
        memcpy(blob->bytes + offset, bytes, size);
    else
        memset(blob->bytes + offset, 0, size);
    blob->size = new_size;
    blob->sum = inventory_bytes(blob->bytes, new_size);
    blob->older = *blobs;
    object->contents = *blobs = blob;
}

const struct model *model_keep(struct blob **blobs, const struct model *model)
{
    struct blob *blob = sim_allocate(sizeof(*blob) + sizeof(*model));
    blob->older = *blobs;
    *blobs = blob;
    return memcpy(blob->bytes, model, sizeof(*model));
}

void model_free_blobs(struct blob *blobs)
{
    while (blobs) {
        struct blob *older = blobs->older;
        free(blobs);
        blobs = older;
    }
}
