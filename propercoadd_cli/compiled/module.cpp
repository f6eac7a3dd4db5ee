// The module _loops, made of whatever the other files export.
#include "loops.hpp"

namespace {

std::vector<Export>& exports() {
    static std::vector<Export> all;
    return all;
}

}  // namespace

bool add_export(Export definition) noexcept {
    exports().push_back(definition);
    return true;
}

NB_MODULE(_loops, module) {
    for (const Export definition : exports()) definition(module);
}
