//! How a chunk divides into pages, and how tree nodes name runs of them.

/// A run of order `n` spans `2^n` pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Order(pub(crate) u8);

impl Order {
    /// The smallest order that spans `pages`.
    pub(crate) fn covering(pages: usize) -> Self {
        Self(pages.next_power_of_two().trailing_zeros() as u8)
    }

    pub(crate) fn pages(self) -> usize {
        1 << self.0
    }
}

/// A node of the buddy tree, Netty's `memoryMapIdx`: 1 is the root, and `2n` and `2n + 1` are
/// the children of `n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node(pub(crate) u32);

impl Node {
    pub(crate) fn depth(self) -> u8 {
        self.0.ilog2() as u8
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    page_shift: u8,
    max_order: Order,
}

impl Geometry {
    pub(crate) const MIN_PAGE_SIZE: usize = 4096;
    pub(crate) const MAX_ORDER: u32 = 14;
    pub(crate) const MAX_CHUNK_SIZE: usize = 1 << 30;

    /// The builder has checked both values against the bounds above.
    pub(crate) fn new(page_size: usize, max_order: u32) -> Self {
        Self {
            page_shift: page_size.trailing_zeros() as u8,
            max_order: Order(max_order as u8),
        }
    }

    pub(crate) fn max_order(self) -> Order {
        self.max_order
    }

    pub(crate) fn page_size(self) -> usize {
        self.bytes(1)
    }

    pub(crate) fn chunk_pages(self) -> usize {
        self.max_order.pages()
    }

    pub(crate) fn chunk_size(self) -> usize {
        self.bytes(self.chunk_pages())
    }

    pub(crate) fn bytes(self, pages: usize) -> usize {
        pages << self.page_shift
    }

    /// How many pages it takes to hold `bytes`, which is at most a chunk.
    pub(crate) fn pages(self, bytes: usize) -> usize {
        (bytes + self.page_size() - 1) >> self.page_shift
    }

    pub(crate) fn order_of(self, node: Node) -> Order {
        Order(self.max_order.0 - node.depth())
    }

    pub(crate) fn first_page(self, node: Node) -> usize {
        ((node.0 as usize) << self.order_of(node).0) - self.chunk_pages()
    }

    /// The node of `order` that starts at `page`, if one does.
    pub(crate) fn node_at(self, page: usize, order: Order) -> Option<Node> {
        let aligned = page & (order.pages() - 1) == 0;
        aligned.then(|| Node(((self.chunk_pages() + page) >> order.0) as u32))
    }
}
