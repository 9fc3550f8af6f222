//! The buddy tree over one chunk's pages.

use std::ops::Range;

use super::{Node, Order};

/// Each node holds the smallest depth at which its subtree has a wholly free node, or
/// `max_order + 1` for none. The nodes below a taken one keep their free values.
///
/// Every operation is O(`max_order`).
#[derive(Debug)]
pub(crate) struct BuddyTree {
    free_depth: Box<[u8]>,
    max_order: u8,
    free_pages: usize,
}

impl BuddyTree {
    pub(crate) fn new(max_order: Order) -> Self {
        let nodes = 2 * max_order.pages() as u32;
        Self {
            free_depth: (0..nodes).map(|node| Node(node.max(1)).depth()).collect(),
            max_order: max_order.0,
            free_pages: max_order.pages(),
        }
    }

    pub(crate) fn free_pages(&self) -> usize {
        self.free_pages
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.free_depth[1] == 0
    }

    pub(crate) fn largest_free(&self) -> Option<Order> {
        self.max_order.checked_sub(self.free_depth[1]).map(Order)
    }

    /// The leftmost wholly free node of `order`.
    pub(crate) fn find(&self, order: Order) -> Option<Node> {
        let depth = self.max_order - order.0;
        if self.free_depth[1] > depth {
            return None;
        }
        let mut node = 1;
        for _ in 0..depth {
            node = 2 * node + usize::from(self.free_depth[2 * node] > depth);
        }
        Some(Node(node as u32))
    }

    /// Like [`find`](Self::find), for a node with none of its pages in `avoided`. It also takes
    /// time for each node that it passes over.
    pub(crate) fn find_outside(&self, order: Order, avoided: &Range<usize>) -> Option<Node> {
        self.search(Node(1), self.max_order - order.0, avoided)
    }

    fn search(&self, node: Node, depth: u8, avoided: &Range<usize>) -> Option<Node> {
        if self.free_depth[node.0 as usize] > depth {
            return None;
        }
        if node.depth() < depth {
            let child = |side| self.search(Node(2 * node.0 + side), depth, avoided);
            return child(0).or_else(|| child(1));
        }
        let first = (node.0 as usize - (1 << depth)) * self.pages_under(node);
        (first >= avoided.end || first + self.pages_under(node) <= avoided.start).then_some(node)
    }

    /// Whether the taken `node` is all that is taken under its `ancestor`.
    pub(crate) fn is_alone_under(&self, node: Node, ancestor: Node) -> bool {
        (0..node.depth() - ancestor.depth()).all(|up| {
            let buddy = Node((node.0 >> up) ^ 1);
            self.free_depth[buddy.0 as usize] == buddy.depth()
        })
    }

    pub(crate) fn take(&mut self, node: Node) {
        assert_eq!(self.free_depth[node.0 as usize], node.depth(), "not free");
        self.free_pages -= self.pages_under(node);
        self.set(node, self.max_order + 1);
    }

    /// Takes `ancestor` in place of `node`, which is [alone under](Self::is_alone_under) it.
    pub(crate) fn widen(&mut self, node: Node, ancestor: Node) {
        self.free_pages -= self.pages_under(ancestor) - self.pages_under(node);
        for up in 0..node.depth() - ancestor.depth() {
            self.free_depth[(node.0 >> up) as usize] = node.depth() - up;
        }
        self.set(ancestor, self.max_order + 1);
    }

    pub(crate) fn free(&mut self, node: Node) {
        assert!(self.free_depth[node.0 as usize] > self.max_order, "free");
        self.free_pages += self.pages_under(node);
        self.set(node, node.depth());
    }

    fn pages_under(&self, node: Node) -> usize {
        1 << (self.max_order - node.depth())
    }

    fn set(&mut self, node: Node, mut value: u8) {
        let (mut index, mut depth) = (node.0 as usize, node.depth());
        while self.free_depth[index] != value {
            self.free_depth[index] = value;
            if index == 1 {
                break;
            }
            let buddy = self.free_depth[index ^ 1];
            let merges = value == depth && buddy == depth;
            value = value.min(buddy) - u8::from(merges);
            index /= 2;
            depth -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buddies_merge_only_when_both_are_free() {
        let mut tree = BuddyTree::new(Order(2));
        for leaf in [4, 5, 6] {
            assert_eq!(tree.find(Order(0)), Some(Node(leaf)));
            tree.take(Node(leaf));
        }
        tree.free(Node(5));
        assert_eq!(tree.find(Order(1)), None);
        assert!(tree.is_alone_under(Node(4), Node(2)));
        assert!(!tree.is_alone_under(Node(4), Node(1)));
        tree.free(Node(6));
        assert_eq!(tree.find(Order(1)), Some(Node(3)));
        tree.free(Node(4));
        assert!(tree.is_unused());
        assert_eq!(tree.find_outside(Order(0), &(0..3)), Some(Node(7)));
        assert_eq!(tree.find_outside(Order(1), &(1..2)), Some(Node(3)));
        assert_eq!(tree.find_outside(Order(1), &(1..3)), None);
    }
}
